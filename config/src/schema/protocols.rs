//! The instances' sections.

use serde_json::{Value, json};

use super::{Property, distance, duration, either, flag, list, named, number, table, text, word};

const MAX_24_BITS: u64 = 0xff_fffe;

fn redistribute(metric: Value, own: Option<Property>) -> Property {
    let common = [
        ("from", text(), "connected, kernel, static or an instance."),
        ("metric", metric, "The metric that its routes enter with."),
        ("tag", number(0, u32::MAX), "The tag that they enter with."),
        ("policy", text(), "Which of them enter."),
    ];
    let entry = either(text(), table(&["from"], common.into_iter().chain(own)));
    ("redistribute", list(entry), "The sources whose active routes it advertises.")
}

fn authentication(algorithms: &[&str]) -> Property {
    let key = table(
        &["algorithm"],
        [
            ("algorithm", word(algorithms), "How packets are signed."),
            ("key-id", number(0, u8::MAX), "Default 1."),
            ("key", text(), "The secret."),
            ("key-file", text(), "A file that holds the secret."),
        ],
    );
    ("authentication", list(key), "The first key signs; any is accepted.")
}

const ALGORITHMS: &[&str] =
    &["plain", "md5", "hmac-sha1", "hmac-sha256", "hmac-sha384", "hmac-sha512"];

fn passive() -> Property {
    ("passive", flag(), "Advertises its subnets, and has no neighbours.")
}

fn import() -> Property {
    ("import", text(), "The policy for the routes that it learns.")
}

fn export() -> Property {
    ("export", text(), "The policy for the routes that it advertises.")
}

fn interfaces(properties: impl IntoIterator<Item = Property>) -> Property {
    ("interface", named(table(&[], properties)), "The interfaces that it runs on.")
}

pub(super) fn rip() -> Value {
    let metric = || number(1, 15u8);
    let timers = [
        ("update", duration(), "Default 30s."),
        ("timeout", duration(), "Default 180s."),
        ("garbage", duration(), "Default 120s."),
    ];
    table(
        &[],
        [
            ("family", word(&["ipv4", "ipv6"]), "ipv6 makes it RIPng."),
            ("distance", distance(), "Default 120."),
            (
                "advertise",
                word(&["active", "best"]),
                "Whether only routes that won selection are passed on.",
            ),
            redistribute(metric(), None),
            (
                "default-originate",
                either(flag(), table(&[], [("metric", metric(), "Default 1.")])),
                "Advertises a default route.",
            ),
            import(),
            export(),
            ("timers", table(&[], timers), "Those of RFC 2453."),
            ("emulate", word(&["quagga-0.98"]), "Reproduces a bug, for labs."),
            interfaces([
                passive(),
                ("cost", metric(), "Default 1."),
                (
                    "split-horizon",
                    word(&["poisoned-reverse", "simple", "off"]),
                    "Default poisoned-reverse.",
                ),
                authentication(ALGORITHMS),
            ]),
        ],
    )
}

pub(super) fn ospf() -> Value {
    let metric = || number(0, MAX_24_BITS);
    let metric_type = || ("metric-type", number(1, 2u8), "Default 2.");
    let default_route = [
        ("metric", metric(), "Default 1."),
        metric_type(),
        ("always", flag(), "With false, only while the router has a default route."),
    ];
    let timers = [
        ("spf-initial", "Default 50ms."),
        ("spf-short", "Default 200ms."),
        ("spf-long", "Default 1s."),
        ("spf-learn", "Default 500ms."),
        ("spf-holddown", "Default 10s."),
        ("lsa-interval", "MinLSInterval. Default 5s."),
        ("lsa-arrival", "MinLSArrival. Default 1s."),
    ];
    let range = table(
        &["prefix"],
        [
            ("prefix", text(), "What stands for the networks inside it."),
            ("advertise", flag(), "With false, they are hidden."),
            ("cost", metric(), "Default the highest among them."),
        ],
    );
    let area = table(
        &[],
        [
            ("type", word(&["normal", "stub"]), "Default normal."),
            ("default-cost", metric(), "Of a stub area's default route. Default 1."),
            ("summaries", flag(), "With false, a stub area gets only the default route."),
            ("ranges", list(either(text(), range)), "How its networks are summarised."),
        ],
    );
    let on_startup = table(&["on-startup"], [("on-startup", duration(), "For how long.")]);
    table(
        &[],
        [
            ("router-id", text(), "Default the router's."),
            ("family", word(&["ipv4"]), "OSPFv3 is not supported."),
            ("instance-id", number(0, u8::MAX), "Tells instances on one link apart. Default 0."),
            ("distance", distance(), "Default 110."),
            import(),
            redistribute(metric(), Some(metric_type())),
            (
                "default-originate",
                either(flag(), table(&[], default_route)),
                "Advertises a default route.",
            ),
            ("stub-router", either(flag(), on_startup), "Keeps transit traffic away."),
            ("graceful-restart", flag(), "RFC 3623, in both roles. Default true."),
            (
                "timers",
                table(&[], timers.map(|(key, meaning)| (key, duration(), meaning))),
                "SPF back-off and LSA pacing.",
            ),
            ("area", named(area), "By area id."),
            interfaces([
                ("area", either(number(0, u32::MAX), text()), "Default 0."),
                (
                    "network",
                    word(&["broadcast", "point-to-point"]),
                    "By default it follows from the addresses.",
                ),
                ("cost", number(1, u16::MAX), "Default 10."),
                (
                    "priority",
                    number(0, u8::MAX),
                    "In the election of a designated router. Default 1.",
                ),
                ("hello", duration(), "Default 10s."),
                ("dead", duration(), "Default four hellos."),
                ("retransmit", duration(), "Default 5s."),
                passive(),
                ("mtu-ignore", flag(), "Accepts a neighbour with a larger MTU."),
                authentication(ALGORITHMS),
            ]),
        ],
    )
}

pub(super) fn eigrp() -> Value {
    let bandwidth = || ("bandwidth", number(1, 10_000_000u32), "In kbit/s. Default 100000.");
    let weights =
        json!({ "type": "array", "items": number(0, 254u8), "minItems": 5, "maxItems": 5 });
    table(
        &["as"],
        [
            ("as", number(1, u16::MAX), "The autonomous system."),
            ("router-id", text(), "Default the router's."),
            ("family", word(&["ipv4"]), "IPv6 is not supported."),
            ("distance", distance(), "Default 90."),
            ("external-distance", distance(), "Default 170."),
            ("k-values", weights, "Default [1, 0, 1, 0, 0]."),
            ("max-hops", number(1, 254u8), "Default 100."),
            ("active-time", duration(), "How long a query may go unanswered. Default 3m."),
            ("stub", flag(), "Passes on no learned route, and is not queried."),
            ("graceful-restart", flag(), "In both roles. Default true."),
            import(),
            export(),
            redistribute(number(0, MAX_24_BITS), Some(bandwidth())),
            interfaces([
                bandwidth(),
                ("delay", number(1, MAX_24_BITS), "In tens of microseconds. Default 10."),
                ("hello", duration(), "Default 5s."),
                ("hold", duration(), "Default three hellos."),
                passive(),
                ("split-horizon", flag(), "Default true."),
                authentication(&["md5", "hmac-sha256"]),
            ]),
        ],
    )
}

pub(super) fn as_number() -> Value {
    number(1, u32::MAX - 1)
}

pub(super) fn bgp() -> Value {
    let timers = || {
        let keys = [
            ("hold", duration(), "Default 90s."),
            ("keepalive", duration(), "Default a third of the hold time."),
            ("connect-retry", duration(), "The longest wait between calls. Default 30s."),
            ("limit-retry", duration(), "The wait after max-prefixes is passed. Default 5m."),
        ];
        ("timers", table(&[], keys), "They apply from the next session on.")
    };
    let key = [
        ("algorithm", word(&["md5"]), "RFC 2385."),
        ("key", text(), "The secret."),
        ("key-file", text(), "A file that holds the secret."),
    ];
    let neighbor = table(
        &["as"],
        [
            ("as", as_number(), "Its autonomous system."),
            ("description", text(), "Shown with it."),
            import(),
            export(),
            ("families", list(word(&["ipv4", "ipv6"])), "Default that of its address."),
            ("route-reflector-client", flag(), "Internal routes are reflected to and from it."),
            ("next-hop-self", flag(), "Gives our address as the next hop of external routes."),
            ("multihop", either(flag(), number(1, u8::MAX)), "How far away it may be."),
            ("update-source", text(), "Our address, or the interface that has it."),
            ("enforce-first-as", flag(), "Default true; false for a route server."),
            ("max-prefixes", number(1, 10_000_000u32), "Of accepted routes, in each family."),
            ("passive", flag(), "Waits for it to call."),
            ("shutdown", flag(), "Keeps the session down."),
            ("port", number(1, u16::MAX), "Where it listens. Default 179."),
            timers(),
            ("authentication", table(&["algorithm"], key), "Signs TCP segments."),
        ],
    );
    table(
        &["as"],
        [
            ("as", as_number(), "The autonomous system."),
            ("router-id", text(), "Default the router's."),
            ("cluster-id", text(), "Of a route reflector. Default the router id."),
            ("port", number(1, u16::MAX), "Where it listens. Default 179."),
            ("distance", distance(), "Of external neighbours' routes. Default 20."),
            ("internal-distance", distance(), "Default 200."),
            (
                "advertise",
                word(&["active", "best"]),
                "Whether only routes that won selection are passed on.",
            ),
            ("multipath", number(1, 64u8), "The most routes that share traffic. Default 1."),
            ("networks", list(text()), "Prefixes that it advertises while they have a route."),
            redistribute(number(0, u32::MAX), None),
            timers(),
            ("emulate", word(&["quagga-0.98"]), "Reproduces a bug, for labs."),
            ("neighbor", named(neighbor), "By address."),
        ],
    )
}

fn tls() -> Property {
    let files = table(
        &["certificate", "key", "ca"],
        [
            ("certificate", text(), "Our certificate."),
            ("key", text(), "Our private key."),
            ("ca", text(), "Who must have signed the other end's certificate."),
        ],
    );
    ("tls", files, "PEM files.")
}

pub(super) fn openflow() -> Value {
    table(
        &["ports"],
        [
            ("listen", list(text()), "Such as tcp:127.0.0.1:6653."),
            ("controllers", list(text()), "Whom it connects to."),
            tls(),
            ("ports", named(number(1, 0xffff_ff00u32)), "Each interface's port number."),
            ("datapath-id", number(1, i64::MAX.cast_unsigned()), "The switch's id."),
            ("install", word(&["preemptive", "rib"]), "Whether flows skip selection."),
            ("distance", distance(), "With install = rib. Default 2."),
            ("fib-aware", flag(), "Removes a flow that another plane displaces."),
            (
                "fail-mode",
                word(&["secure", "standalone"]),
                "Whether flows outlive the controllers.",
            ),
            ("fail-after", duration(), "With fail-mode = standalone. Default 15s."),
            ("max-flows", number(1, 1_000_000u32), "Default 100000."),
            ("packet-in-rate", number(1, 100_000u32), "A second. Default 1000."),
        ],
    )
}

pub(super) fn sfp() -> Value {
    let port = || ("port", number(1, u16::MAX), "Where it listens. Default 7470.");
    let peer = table(
        &["address"],
        [
            ("address", text(), "Where it calls from and is called. Its certificate names it."),
            port(),
            (
                "next-hop",
                list(text()),
                "For routes through it, one of each family. Default its address.",
            ),
            ("may-ask", list(text()), "The packets that it may ask about. Default none."),
            ("subscribe", list(text()), "The packets that we ask about, such as dst=192.0.2.0/24."),
        ],
    );
    table(
        &["domain", "tls"],
        [
            ("domain", text(), "Our name among the peers."),
            port(),
            tls(),
            (
                "policy-file",
                text(),
                "What the domain does with packets. By default it routes them.",
            ),
            ("switch", text(), "Which of the policy's switches this router is."),
            (
                "install",
                text(),
                "The OpenFlow agent that gets the policy, such as tcp:127.0.0.1:6653.",
            ),
            ("distance", distance(), "Default 30."),
            import(),
            redistribute(number(0, u32::MAX), None),
            ("hold", duration(), "How long a peer may be silent. Default 30s."),
            ("query-rate", number(1, 10_000u32), "Of each peer, a second. Default 20."),
            ("peer", named(peer), "By domain."),
        ],
    )
}
