//! What the files mean, and their mistakes.

use std::path::Path;

use routerd_controller::{Tables, Topology, verify};

use crate::model::{End, Network};

const LINE: &str = "switch = { a = {}, b = {}, c = {} }
host = { x = { ports = 'a:9', prefixes = '10.0.1.0/24' }, y = { ports = 'c:9', prefixes = ['10.0.2.0/24', '2001:db8::/32'] } }
link = [{ ends = ['a:1', 'b:1'] }, { ends = ['b:2', 'c:1'] }, { ends = ['a:2', 'c:2'], weight = [3, 1] }]
";

#[test]
fn shortest_paths_follow_weights_each_way_and_failures() {
    let network = Network::new(LINE);
    let packets =
        network.packets(&["ipv6,ipv6_dst=2001:db8::1".into(), "ip,nw_dst=10.0.1.1".into()]);
    let trips = |text| [0, 3].map(|place| network.trip(&network.tables(text), packets[place]));
    assert_eq!(
        trips("shortest-paths = {}"),
        [(vec![0, 1, 2], End::Host(1)), (vec![2, 0], End::Host(0))]
    );
    assert_eq!(trips("shortest-paths.weights = { 'b a' = 5 }")[0].0, [0, 2]);
    assert_eq!(trips("shortest-paths.down = ['a c', 'b c']")[0].1, End::Dropped);
}

#[test]
fn a_waypoint_is_needed_only_by_what_is_delivered() {
    let network =
        Network::new(&format!("{LINE}property = {{ from = 'x', except = 'udp', waypoint = 'b' }}"));
    let violations = |text| verify(&network.0, &network.tables(text)).unwrap();
    assert!(
        violations(
            "shortest-paths = {}\nclauses.a = { match = 'udp,nw_dst=10.0.2.0/24', to = 'c' }"
        )
        .is_empty()
    );
    assert_eq!(violations("shortest-paths.down = 'a b'")[0].path, ["x", "a", "c", "y"]);
}

#[test]
fn mistakes_name_their_line_and_cause() {
    for (text, cause) in [
        ("property = { from = 'z', dropped = true }", "there is no host `z`"),
        ("property = { from = 'x' }", "one of `reaches`"),
        ("property = { match = 'tp_dst=22', dropped = true }", "needs its protocol"),
        ("property = { match = 'dl_vlan=5', dropped = true }", "untagged"),
        (
            "demand = [{ from = 'x', rate = 1 }, { from = 'x', match = 'udp', rate = 1 }]",
            "same packets",
        ),
        ("demand = { from = 'x', rate = -1.5 }", "`rate` must be from"),
        ("drain = 5", "needs a unit"),
    ] {
        let problem =
            Topology::parse(Path::new("t"), &format!("{LINE}{text}")).err().unwrap().0.remove(0);
        assert!(problem.line == Some(4) && problem.message.contains(cause), "{problem}");
    }
    let twice = Topology::parse(Path::new("t"), &LINE.replace("'c:1'", "'c:9'")).err().unwrap();
    assert!(twice.to_string().contains("something else is on `c:9`"));
    for (text, cause) in [
        ("", "neither"),
        ("clauses.d = []", "there is no switch `d`"),
        ("clauses.a = { to = 'y' }", "no neighbour or port `y`"),
        ("clauses.a = { to = { b = 0 } }", "from 1 to 65535"),
        ("clauses.a = { from = 7, to = 'b' }", "no neighbour or port `7`"),
        ("shortest-paths.down = 'a'", "is not a link"),
    ] {
        let problems = Tables::parse(Path::new("c"), text, &Network::new(LINE).0).unwrap_err();
        assert!(problems.to_string().contains(cause), "{problems}");
    }
}

#[test]
fn the_examples_in_the_manual_keep_their_property() {
    let page = include_str!("../../../docs/updates.md");
    let mut blocks = page.split("```toml\n").skip(1).filter_map(|block| block.split("```").next());
    let network = Network::new(blocks.next().unwrap());
    assert!(verify(&network.0, &network.tables(blocks.next().unwrap())).unwrap().is_empty());
    assert_eq!(verify(&network.0, &network.tables("shortest-paths = {}")).unwrap().len(), 1);
}
