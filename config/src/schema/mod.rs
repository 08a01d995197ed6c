//! The format as a JSON Schema, for editors. It knows keys, types and ranges, in lower case;
//! the checks that concern several keys are the reader's alone.

mod protocols;

use serde_json::{Map, Value, json};

use self::protocols::{as_number, bgp, eigrp, openflow, ospf, rip, sfp};

/// A key, what it takes, and what it means.
type Property = (&'static str, Value, &'static str);

fn table(required: &[&str], properties: impl IntoIterator<Item = Property>) -> Value {
    let described = properties.into_iter().map(|(key, mut schema, meaning)| {
        schema["description"] = meaning.into();
        (key.to_owned(), schema)
    });
    let properties: Map<_, _> = described.collect();
    json!({ "type": "object", "additionalProperties": false, "required": required, "properties": properties })
}

/// A table whose keys the user chooses.
fn named(each: Value) -> Value {
    json!({ "type": "object", "additionalProperties": each })
}

fn either(first: Value, second: Value) -> Value {
    json!({ "anyOf": [first, second] })
}

/// Wherever a list is expected, one value will do.
fn list(item: Value) -> Value {
    either(item.clone(), json!({ "type": "array", "items": item }))
}

fn number(least: u64, most: impl Into<u64>) -> Value {
    json!({ "type": "integer", "minimum": least, "maximum": most.into() })
}

fn word(choices: &[&str]) -> Value {
    json!({ "enum": choices })
}

fn text() -> Value {
    json!({ "type": "string" })
}

fn flag() -> Value {
    json!({ "type": "boolean" })
}

fn duration() -> Value {
    json!({ "type": "string", "pattern": "^ *[0-9].*[A-Za-z] *$", "examples": ["500ms", "30s", "2m"] })
}

fn distance() -> Value {
    number(1, u8::MAX)
}

/// Draft 7, which editors know best.
pub fn schema() -> Value {
    let control = [("group", text(), "Who may use the control socket beside root.")];
    let log = [
        ("level", word(&["error", "warn", "info", "debug", "trace"]), "Default info."),
        ("format", word(&["text", "json"]), "Default text."),
    ];
    let metrics = [("listen", text(), "An address and a port, such as 127.0.0.1:9343.")];
    let rib = [
        ("kernel-distance", number(0, u8::MAX), "Of other programs' routes. Default 0."),
        ("resolve-via-default", flag(), "Whether a gateway may be reached by the default route."),
        ("next-hop-objects", flag(), "Whether kernel routes share next-hop objects. Default true."),
        ("hold-time", duration(), "How long a dead process's routes are kept. Default 90s."),
        ("keep-routes", flag(), "Whether SIGTERM leaves the routes in the kernel."),
    ];
    let dataplane = [
        ("mode", word(&["kernel", "xdp", "af-xdp"]), "Default kernel."),
        ("interfaces", list(text()), "The fast path's ports. Default every Ethernet interface."),
    ];
    let interface = [("addresses", list(text()), "Such as 10.0.0.1/24.")];
    let mut root = table(
        &[],
        [
            ("router-id", text(), "Written like an IPv4 address."),
            ("control", table(&[], control), "The control socket."),
            ("log", table(&[], log), "What goes to standard error."),
            (
                "metrics",
                table(&["listen"], metrics),
                "Prometheus metrics, off without this section.",
            ),
            ("rib", table(&[], rib), "Route selection and the kernel's table."),
            ("dataplane", table(&[], dataplane), "Who forwards packets."),
            (
                "interface",
                named(table(&[], interface)),
                "Links that routerd brings up and addresses.",
            ),
            ("static", list(static_route()), "Static routes."),
            (
                "policy",
                named(list(policy_term())),
                "The first term that matches decides; no match denies.",
            ),
            ("rip", named(rip()), "RIPv2 and RIPng instances."),
            ("ospf", named(ospf()), "OSPFv2 instances."),
            ("eigrp", named(eigrp()), "EIGRP instances."),
            ("bgp", named(bgp()), "BGP instances."),
            ("openflow", named(openflow()), "OpenFlow 1.3 agents."),
            ("sfp", named(sfp()), "Federation with other operators' networks."),
        ],
    );
    root["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    root["title"] = "routerd configuration".into();
    root
}

fn static_route() -> Value {
    table(
        &[],
        [
            ("prefix", text(), "The destination."),
            ("prefix-file", text(), "A file of destinations, one a line."),
            ("via", list(text()), "A gateway, or several for ECMP."),
            ("interface", text(), "The link that the gateways, or else the destination, are on."),
            ("blackhole", flag(), "Drops the packets."),
            ("distance", distance(), "Default 1."),
            ("metric", number(0, u32::MAX), "Default 0."),
            ("tag", number(0, u32::MAX), "Default 0."),
        ],
    )
}

fn policy_term() -> Value {
    let any = || number(0, u32::MAX);
    let range = || {
        list(either(any(), table(&[], [("min", any(), "The least."), ("max", any(), "The most.")])))
    };
    let set = [
        ("distance", distance(), "Only in an import policy."),
        ("metric", any(), "The new metric."),
        ("tag", any(), "The new tag."),
        ("local-preference", any(), "BGP's local preference."),
        ("med", any(), "BGP's multi-exit discriminator."),
        ("prepend", list(as_number()), "What goes before the AS path."),
        ("communities", list(text()), "In place of all that it has."),
        ("add-communities", list(text()), "Such as 65001:100 or no-export."),
        ("remove-communities", list(text()), "Such as 65001:100 or no-export."),
    ];
    table(
        &[],
        [
            ("prefixes", list(text()), "Such as 10.0.0.0/8 ge 16 le 24."),
            ("source", list(text()), "connected, kernel, static or an instance."),
            ("tag", range(), "A number, or a range."),
            ("metric", range(), "A number, or a range."),
            ("as-path", list(text()), "A regular expression, in which _ is the edge of a number."),
            ("community", list(text()), "The route must have one of these."),
            ("local-preference", range(), "A number, or a range."),
            ("med", range(), "A number, or a range."),
            ("action", word(&["permit", "deny"]), "Default permit."),
            ("set", table(&[], set), "What a permitted route gets."),
        ],
    )
}
