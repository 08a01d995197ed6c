//! FRR's configs, against routerd configs that say the same.
#![cfg(test)]

use routerd_config::{Attributes, Config, Source};
use routerd_import::{Import, frr};

const WHOLE: &str = include_str!("whole.conf");

fn import(texts: &[&str]) -> Import {
    let files = Vec::from_iter(
        texts.iter().enumerate().map(|(n, text)| (format!("{n}.conf"), (*text).to_owned())),
    );
    frr::translate(&files, &[])
}

fn parse(text: &str) -> Config {
    Config::parse("r.toml".as_ref(), text).unwrap_or_else(|problems| panic!("{problems}"))
}

#[test]
fn a_config_of_every_protocol_means_the_same_afterwards() {
    let result = import(&[WHOLE]);
    assert!(result.is_whole(), "{:#?}", result.left_out);
    assert_eq!(parse(&result.config), parse(include_str!("whole.toml")), "{}", result.config);
    assert_eq!(Vec::from_iter(result.left_out.iter().map(|it| it.line)), [1, 2, 3]);
}

#[test]
fn files_of_single_daemons_need_no_indentation_or_lower_case() {
    let flat = Vec::from_iter(WHOLE.lines().map(|line| line.trim().replace("router ", "ROUTER ")))
        .join("\n");
    let (zebra, daemons) = flat.split_at(flat.find("ROUTER ospf").unwrap());
    assert_eq!(import(&[daemons, zebra]).config, import(&[WHOLE]).config);
}

#[test]
fn every_line_that_is_not_carried_over_is_listed_without_its_secret() {
    let text = "\
interface eth1
 ip address 10.0.0.1/24
 ip address 10.0.9.1/24
 ip pim
router bgp 65000 vrf red
 neighbor 10.0.0.2 password hunter2
router ospf
 network 10.0.0.0/24 area 0
 network 172.16.0.0/16 area 0
 area 1 nssa
 redistribute bgp
 redistribute static route-map odd
route-map odd permit 10
 match interface eth1
ip route 192.0.2.0/24 10.0.0.2 table 7
vrf red
 ip route 192.0.2.0/24 10.0.0.2
exit-vrf";
    let result = import(&[text]);
    assert_eq!(
        Vec::from_iter(result.left_out.iter().map(|it| it.line)),
        [4, 5, 6, 8, 9, 10, 11, 12, 14, 15, 16, 17]
    );
    assert!(result.left_out.iter().all(|it| it.affects_routing && !it.text.contains("hunter2")));
    assert!(!result.config.contains("redistribute") && !result.config.contains("static"));
    let covered = frr::translate(
        &[("a".into(), "router rip\n network 10.0.0.0/8".into())],
        &[("eth7".into(), "10.1.1.1/24".parse().unwrap())],
    );
    assert!(
        covered.is_whole()
            && covered.config.contains("eth7")
            && !covered.config.contains("addresses")
    );
}

#[test]
fn what_a_list_denies_goes_on_to_the_next_entry_of_a_route_map() {
    let text = "\
ip prefix-list a deny 10.1.0.0/16 le 24
ip prefix-list a permit 10.0.0.0/8 le 32
access-list b deny 10.1.1.0/24 exact-match
access-list b permit 10.1.0.0 0.0.127.255
route-map m permit 20
 match ip address b
 set metric 2
route-map m permit 10
 match ip address prefix-list a
 set metric 1
route-map m permit 30
 match tag 7
 set metric 3
router rip
 redistribute static route-map m";
    let config = parse(&import(&[text]).config);
    let exports = config.rib.instances[&Source::from("rip.main")].as_ref().unwrap();
    for (prefix, tag, metric) in [
        ("10.2.0.0/16", 0, Some(1)),
        ("10.1.0.0/25", 0, Some(1)),
        ("10.1.2.0/24", 0, Some(2)),
        ("10.1.1.0/24", 0, None),
        ("10.1.1.0/24", 7, Some(3)),
        ("10.1.200.0/24", 0, None),
        ("192.0.2.0/24", 7, Some(3)),
    ] {
        let entering = exports.admit(
            prefix.parse().unwrap(),
            &Source::statics(),
            Attributes { distance: 1, metric: 0, tag },
        );
        assert_eq!(entering.map(|it| it.metric), metric, "{prefix} with tag {tag}");
    }
}

#[test]
fn bgp_keeps_its_groups_and_each_familys_policy() {
    let text = "\
router bgp 65000
 bgp router-id 10.0.0.1
 neighbor core peer-group
 neighbor core remote-as internal
 neighbor core update-source lo
 neighbor 10.0.0.3 peer-group core
 neighbor 10.0.0.2 remote-as 65002
 neighbor 10.0.0.2 password Secret
 neighbor 10.0.0.2 timers 3 9
 address-family ipv4 unicast
  network 192.0.2.0/24
  redistribute static
  neighbor core route-reflector-client
  neighbor 10.0.0.2 route-map In in
  neighbor 10.0.0.2 maximum-prefix 100
 exit-address-family
 address-family ipv6 unicast
  neighbor 10.0.0.2 activate
  neighbor 10.0.0.2 prefix-list six in
 exit-address-family
bgp as-path access-list near seq 5 permit ^65002_
bgp community-list standard cheap permit 65002:7
ipv6 prefix-list six permit 2001:db8::/32 le 48
route-map In permit 10
 match as-path near
 match community cheap
 set local-preference 200
 set community no-export additive
 set as-path prepend 65002 65002";
    let same = "
[bgp.main]
as = 65000
router-id = '10.0.0.1'
advertise = 'best'
networks = '192.0.2.0/24'
redistribute = { from = 'static', policy = 'four' }
neighbor.'10.0.0.3' = { as = 65000, update-source = 'lo', route-reflector-client = true }
[bgp.main.neighbor.'10.0.0.2']
as = 65002
families = ['ipv4', 'ipv6']
authentication = { algorithm = 'md5', key = 'Secret' }
timers = { keepalive = '3s', hold = '9s' }
max-prefixes = 100
import = 'in'
export = 'none'
[[policy.four]]
prefixes = '0.0.0.0/0 le 32'
[[policy.in]]
prefixes = '0.0.0.0/0 le 32'
as-path = '^65002_'
community = '65002:7'
set = { local-preference = 200, add-communities = 'no-export', prepend = [65002, 65002] }
[[policy.in]]
prefixes = '2001:db8::/32 le 48'";
    let result = import(&[text]);
    assert!(result.is_whole(), "{:#?}", result.left_out);
    assert_eq!(parse(&result.config), parse(same), "{}", result.config);
}

#[test]
fn a_bgp_filter_that_is_lost_lets_nothing_through() {
    let text = "\
router bgp 1
 bgp router-id 10.0.0.1
 no bgp ebgp-requires-policy
 neighbor eth1 interface remote-as external
 neighbor 10.0.0.2 remote-as 2
 neighbor 10.0.0.2 route-map odd out
 address-family l2vpn evpn
  neighbor 10.0.0.2 activate
route-map odd permit 10
 set weight 5";
    let result = import(&[text]);
    assert_eq!(Vec::from_iter(result.left_out.iter().map(|it| it.line)), [4, 6, 7, 8, 10]);
    assert!(
        result.config.contains("export = \"none\"") && result.config.contains("import = \"all\"")
    );
}
