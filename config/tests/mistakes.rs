//! Every mistake is refused with its line, its cause and, where there is one, its fix.
#![cfg(test)]

use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use routerd_config::{Config, Problems};

fn problems(text: &str) -> Problems {
    Config::parse(Path::new("r.toml"), text).expect_err(text)
}

fn assert_one_problem(text: &str, line: usize, expected: &str) {
    let Problems(found) = problems(text);
    assert_eq!(found.len(), 1, "{text}: {found:?}");
    assert!(found[0].summary().contains(expected), "{text}: {}", found[0].summary());
    assert_eq!(found[0].line, Some(line), "{text}");
}

#[test]
fn an_error_reads_like_a_compilers() {
    assert_eq!(
        problems("[rip.a]\ndistanse = 100\n").to_string(),
        "error: unknown key `distanse`\n --> r.toml:2:1\n  |\n2 | distanse = 100\n  | ^^^^^^^^\n  = help: did you mean `distance`?"
    );
}

#[test]
fn each_mistake_names_its_line_and_cause() {
    let cases = [
        ("\nrouter-id = ", 2, "string values must be quoted"),
        ("\nrouter_id = '1.1.1.1'", 2, "did you mean `router-id`?"),
        ("router-id\u{a0}= '1.1.1.1'", 1, "no-break space"),
        ("router-id = “1.1.1.1”", 1, "curly quote"),
        ("router-id = '::1'", 1, "not a router id"),
        ("[dataplane]\nmode = 'afxdp'", 2, "did you mean `af-xdp`?"),
        ("[dataplane]\ninterfaces = ['a name with spaces']", 2, "cannot be an interface's name"),
        ("[interface.eth1]\naddresses = ['10.0.0.1']", 2, "has no prefix length"),
        ("\n[bgp.edge]\nas = 1", 2, "needs a router id"),
        ("router-id = '1.1.1.1'\n[bgp.a]\nas = 23456", 3, "is reserved"),
        ("router-id = '1.1.1.1'\nbgp.a.as = 1\nbgp.b.as = 2", 3, "already listens on port 179"),
        ("router-id = '1.1.1.1'\n[bgp.a]\nas = 1\nneighbor.10.0.0.1.as = 2", 4, "needs quotes"),
        ("router-id = '1.1.1.1'\n[bgp.a]\nas = 1\nneighbor.'fe80::1'.as = 2", 4, "link-local"),
        ("router-id = '1.1.1.1'\n[bgp.a]\nas = 1\ntimers.hold = '2s'", 4, "at least 3s"),
        ("[[policy.p]]\nas-path = '(1'", 2, "not a regular expression: unclosed group"),
        ("[[policy.p]]\ncommunity = '70000:1'", 2, "is not a community"),
        ("policy.p.med = 1\nrip.a.import = 'p'", 2, "uses attributes of BGP"),
        ("[[static]]\nvia = '10.0.0.1'\nprefix = '10.1.2.3/16'", 3, "did you mean `10.1.0.0/16`?"),
        ("[[static]]\nvia = '10.0.0.1'\nprefix = '10.0.0.0/33'", 3, "from /0 to /32"),
        ("\n[[static]]\nprefix = '10.0.0.0/8'", 2, "has no next hop"),
        ("\n[[static]]\nblackhole = true", 2, "has no destination"),
        ("[[static]]\nprefix = '::/0'\nvia = '10.0.0.1'", 3, "needs IPv6 gateways"),
        ("[[static]]\nprefix = '::/0'\nvia = 'fe80::1'", 3, "add `interface`"),
        ("[[static]]\nprefix = '::/0'\nvia = []", 3, "`via` is empty"),
        ("[[static]]\nprefix = '::/0'\nvia = 'fd00::1/64'", 3, "did you mean `fd00::1`?"),
        (
            "[[static]]\nprefix = '::/0'\nvia = 'fd00::1'\nblackhole = true",
            3,
            "a blackhole has no `via`",
        ),
        ("[[static]]\nprefix = '::/0'\nblackhole = true\ndistance = 256", 4, "from 1 to 255"),
        ("[[static]]\nprefix-file = 'absent.txt'\nblackhole = true", 2, "cannot read absent.txt"),
        ("[rip.a]\ninterface.eth0.100 = {}", 2, "needs quotes"),
        ("[rip]\ndistance = 5", 2, "as in [rip.main]"),
        ("[rip.'a b']", 1, "cannot be a name"),
        ("[rip.a]\ndistance = '5'", 2, "must be a number, not a string"),
        ("[rip.a]\ndistance = 5\nDistance = 6", 2, "given twice"),
        ("[rip.core]\n[rip.a]\nredistribute = ['rip.cor']", 3, "did you mean `rip.core`?"),
        ("[rip.a]\nredistribute = ['rip.a']", 2, "cannot redistribute itself"),
        ("[rip.a]\nredistribute = ['static', 'static']", 2, "redistributed twice"),
        ("[rip.a]\nredistribute = [{ from = 'static', metric = 16 }]", 2, "from 1 to 15"),
        ("[rip.a]\nredistribute = ['rip.b']\n[rip.b]\nfamily = 'ipv6'", 2, "carries IPv6"),
        ("[[policy.no-lab]]\n[rip.a]\nimport = 'nolab'", 3, "did you mean `no-lab`?"),
        (
            "[rip.a]\ntimers = { update = '30s', timeout = '10s' }",
            2,
            "must be longer than the update",
        ),
        ("[rip.a]\ntimers.update = 30", 2, "write \"30s\""),
        (
            "[rip.a]\ninterface.eth1 = {}\n[rip.b]\ninterface.eth1 = {}",
            4,
            "already speaks RIP on eth1",
        ),
        ("\n[eigrp.a]\ninterface.eth1 = {}", 2, "`as` is missing"),
        ("[eigrp.a]\nas = 1\nredistribute = 'static'", 1, "needs a router id"),
        ("[eigrp.a]\nas = 1\nk-values = [1, 0, 0, 0, 0]", 3, "K3 must not be 0"),
        ("[eigrp.a]\nas = 1\nfamily = 'ipv6'", 3, "IPv6 is not supported"),
        (
            "[eigrp.a]\nas = 1\ninterface.e = { hello = '9s', hold = '5s' }",
            3,
            "longer than `hello`",
        ),
        (
            "[eigrp]\na = { as = 1, interface.e = {} }\nb = { as = 1, interface.e = {} }",
            3,
            "in AS 1",
        ),
        ("[[policy.all]]", 1, "is built in"),
        ("[[policy.p]]\nprefixes = ['10.0.0.0/16 le 8']", 2, "16 <= MIN <= MAX <= 32"),
        ("[[policy.p]]\nprefixes = ['']", 2, "is not a prefix"),
        ("[[policy.p]]\nsource = 'rip.x'", 2, "unknown instance"),
        ("[[policy.p]]\naction = 'deny'\nset = { tag = 1 }", 3, "denies cannot set"),
    ];
    for (text, line, expected) in cases {
        assert_one_problem(text, line, expected);
    }
}

#[test]
fn each_ospf_mistake_names_its_line_and_cause() {
    assert_one_problem("[ospf.a]\ninterface.eth1 = {}", 1, "`ospf.a` needs a router id");
    let cases = [
        ("router-id = '0.0.0.0'", "router id"),
        ("family = 'ipv6'", "OSPFv3 is not supported"),
        ("area.1.type = 'nssa'", "NSSA areas are not supported"),
        ("area.1.virtual-links = ['10.0.0.2']", "virtual links are not supported"),
        ("area.1.summaries = false", "only a stub area has `summaries`"),
        ("area.0.type = 'stub'", "the backbone cannot be a stub"),
        ("area.2.type = 'stub'", "no interface is in area 0.0.0.2"),
        ("area = { 1 = {}, '0.0.0.1' = {} }", "described twice"),
        ("area.1.ranges = ['fd00::/8']", "is not IPv4"),
        ("interface.eth3.area = 'north'", "is not an area"),
        ("interface.eth3.network = 'nbma'", "only broadcast and point-to-point"),
        ("interface.eth3.network = 'point-to-multipoint'", "only broadcast and point-to-point"),
        ("interface.eth3 = { hello = '4s', dead = '4s' }", "must be longer than `hello` (4s)"),
        ("interface.eth3.dead = '4s'", "must be longer than `hello` (10s)"),
        ("interface.eth3.hello = '500ms'", "must be whole seconds"),
        ("interface.eth3.cost = 0", "from 1 to 65535"),
        ("interface.eth3.authentication = { algorithm = 'plain', key = '123456789' }", "1 to 8"),
        ("redistribute = [{ from = 'static', metric-type = 3 }]", "from 1 to 2"),
        ("default-originate.metric = 16777215", "from 0 to 16777214"),
        ("timers.spf-holddown = '500ms'", "must be longer than `spf-learn`"),
        ("timers.lsa-interval = '500ms'", "must not be longer than `lsa-interval`"),
        ("[ospf.b.interface.eth1]", "its own `instance-id`"),
    ];
    let start = "router-id = '10.0.0.1'\n[ospf.a]\ninterface.eth1 = {}\ninterface.eth2.area = 1";
    for (line, expected) in cases {
        assert_one_problem(&format!("{start}\n{line}"), 5, expected);
    }
}

#[test]
fn a_prefix_file_is_blamed_by_its_own_lines_and_a_flood_is_cut_short() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("list.txt"),
        format!("10.0.0.0/8\n{}", " 10.0.0.1/8\n".repeat(1000)),
    )
    .unwrap();
    let text = "[[static]]\nprefix-file = 'list.txt'\nblackhole = true";
    let Problems(found) = Config::parse(&folder.path().join("r.toml"), text).unwrap_err();
    assert!(found[0].summary().contains("list.txt:2:2: `10.0.0.1/8` has host bits set"));
    assert_eq!(found.len(), 20);
}

#[test]
fn no_error_and_no_debug_output_shows_a_key() {
    let with = |value: &str| format!("[rip.a.interface.eth1]\nauthentication = {value}");
    let mistakes = [
        "{ algorithm = 'md6', key = 'hunter2' }",
        "{ key = 'hunter2', algorithm = 'md6' }",
        "{ algorithm = 'md5', key = 'hunter2 is far too long for md5' }",
        "{ algorithm = 'md5', key = hunter2 }",
        "{ algorithm = 'md5', password = 'hunter2' }",
        "'hunter2'",
    ];
    for mistake in mistakes {
        assert!(!problems(&with(mistake)).to_string().contains("hunter2"), "{mistake}");
    }
    let valid = Config::parse(Path::new("r.toml"), &with("{ algorithm = 'md5', key = 'hunter2' }"))
        .unwrap();
    assert!(format!("{valid:?}").contains("secret: <secret>"));
}

#[test]
fn deep_nesting_is_refused() {
    for text in
        [format!("static = {}", "[".repeat(100_000)), format!("{}a = 1", "a.".repeat(100_000))]
    {
        assert_eq!(problems(&text).0.len(), 1);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_file_loads_or_says_where_it_is_wrong(
        example in proptest::sample::select(&[include_str!("../examples/redistribution.toml"), include_str!("../examples/rip-branch.toml"), include_str!("../examples/ospf-border.toml")][..]),
        place in any::<proptest::sample::Index>(),
        removed in 0..12usize,
        inserted in "[\\[\\]{}=.,\"' a-z0-9/:é\\n]{0,4}",
    ) {
        let (before, after) = example.split_at(place.index(example.len()));
        let text = format!("{before}{inserted}{}", after.get(removed..).unwrap_or_default());
        if let Err(Problems(found)) = Config::parse(Path::new("r.toml"), &text) {
            prop_assert!(!found.is_empty() && found.iter().all(|problem| problem.line.is_some()));
        }
    }
}

#[test]
fn openflow_mistakes() {
    let cases = [
        ("listen = ['6653']", "not an address and a port"),
        ("controllers = ['tls:127.0.0.1:6653']", "needs certificates"),
        ("ports.eth2 = 1", "eth1 is port 1 already"),
        ("ports.eth2 = 0", "from 1 to"),
        ("distance = 5", "install = \"rib\""),
        ("fail-after = '5s'", "fail-mode = \"standalone\""),
        ("[openflow.b]", "needs ports"),
        ("[openflow.b.ports]\neth1 = 1", "a port of `openflow.a` already"),
    ];
    for (lines, expected) in cases {
        assert_one_problem(
            &format!("[openflow.a]\nports.eth1 = 1\n{lines}"),
            2 + lines.lines().count(),
            expected,
        );
    }
    assert_one_problem(
        "dataplane = { mode = 'xdp', interfaces = ['eth2'] }\nopenflow.a.ports.eth1 = 1",
        2,
        "not on the fast path",
    );
}
