//! A BGP router with two neighbours. One sends what the input makes of some good messages, and
//! whatever the router passes on to the other must be understood by a second router.

use std::net::IpAddr;

use routerd_bgp::Bgp;
use routerd_config::ProtocolConfig;
use routerd_ribmgr::{Event, OfferBatch, Protocol, Reach, StreamEvent, StreamId, Time, Topic};

use crate::{instance, interface};

const NOW: Time = Time::ZERO;
const FUZZED: StreamId = StreamId::Accepted(1);
const ONWARD: StreamId = StreamId::Accepted(2);
const KEEPALIVE: &[u8] = &[4];
/// Each is a type and a body: an IPv4 route, an IPv6 route, a withdrawal and a refresh.
const UPDATES: [&[u8]; 4] = [
    &[
        2, 0, 0, 0, 32, 0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0, 2, 0x40, 3, 4, 10, 0, 0, 2, 0xc0,
        8, 4, 0, 1, 0, 1, 0xc0, 99, 2, 1, 2, 24, 192, 0, 2,
    ],
    &[
        2, 0, 0, 0, 40, 0x80, 14, 24, 0, 2, 1, 16, 0xfd, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        2, 0, 16, 0x20, 1, 0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0, 2,
    ],
    &[2, 0, 4, 24, 192, 0, 2, 0, 0],
    &[5, 0, 1, 0, 1],
];

fn router(own: u8, config: &str) -> Bgp {
    let text = format!(
        "router-id = '10.0.0.{own}'\n[[policy.p]]\nas-path = '^[0-9 ,{{}}]*$'\nset.prepend = []\n{config}"
    );
    let (ProtocolConfig::Bgp(config), start) = instance(&text, false) else {
        unreachable!("it is BGP's section")
    };
    let mut router = Bgp::new(config, start);
    let link = interface(1, &[format!("10.0.0.{own}/24"), format!("fd00::{own}/64")]);
    router.handle_event(NOW, Event::Interfaces(&[link].into_iter().collect()));
    router
}

fn open(router: &mut Bgp, id: StreamId, ends: [u8; 2]) {
    let [local, remote] = ends.map(|host| IpAddr::from([10, 0, 0, host]));
    router.handle_event(NOW, Event::Stream(id, StreamEvent::Opened { local, remote }));
}

fn pass(from: &mut Bgp, to: &mut Bgp) {
    let mut bytes = Vec::new();
    while from.poll_stream(NOW, ONWARD, &mut bytes) {}
    to.handle_event(NOW, Event::Stream(ONWARD, StreamEvent::Data(&bytes)));
}

/// The input's first byte picks the setting. Then each message takes a byte: its low bits count the
/// pairs of a place and a value that follow, and its high bit has the next byte add so many more.
pub fn bgp(input: &[u8]) {
    let mut input = input.iter().copied();
    let setting = input.next().unwrap_or(0);
    let (own_as, far_as) =
        (1 + (setting & 1), if setting & 2 == 0 { 3 } else { 1 + (setting & 1) });
    let neighbor = |host, number| {
        format!(
            "neighbor.'10.0.0.{host}' = {{ as = {number}, families = ['ipv4', 'ipv6'], import = 'p', export = 'all', route-reflector-client = {} }}\n",
            number == own_as && host != 1
        )
    };
    let mut near = router(
        1,
        &format!(
            "[bgp.a]\nas = {own_as}\nadvertise = 'best'\n{}{}",
            neighbor(2, 2),
            neighbor(3, far_as)
        ),
    );
    let mut far = router(3, &format!("[bgp.a]\nas = {far_as}\n{}", neighbor(1, own_as)));
    open(&mut near, FUZZED, [1, 2]);
    open(&mut near, ONWARD, [1, 3]);
    open(&mut far, ONWARD, [3, 1]);
    let hello: &[u8] = &[
        1, 4, 0, 2, 0, 90, 10, 0, 0, 2, 20, 2, 18, 1, 4, 0, 1, 0, 1, 1, 4, 0, 2, 0, 1, 65, 4, 0, 0,
        0, 2,
    ];
    for message in [hello, KEEPALIVE].into_iter().chain(UPDATES.repeat(3)) {
        let (mut message, damage) = (message.to_vec(), input.next().unwrap_or(0));
        let more = if damage & 0x80 != 0 { input.next().unwrap_or(0) } else { 0 };
        message.extend(input.by_ref().take(more.into()));
        for _ in 0..damage & 7 {
            let (place, value) = (input.next().unwrap_or(0), input.next().unwrap_or(0));
            message.get_mut(usize::from(place)).into_iter().for_each(|byte| *byte = value);
        }
        let bytes =
            [&[0xff; 16][..], &(18 + message.len() as u16).to_be_bytes(), &message].concat();
        near.handle_event(NOW, Event::Stream(FUZZED, StreamEvent::Data(&bytes)));
        let watches =
            near.poll_watches().into_iter().map(|(address, _)| Reach { address, cost: Some(0) });
        near.handle_event(NOW, Event::Reach(&Vec::from_iter(watches)));
        near.poll_offers(&mut OfferBatch::default());
        near.poll_stream(NOW, FUZZED, &mut Vec::new());
        pass(&mut near, &mut far);
        pass(&mut far, &mut near);
    }
    near.show(NOW, Topic::RibIn, None);
    let counters = &far.show(NOW, Topic::Counters, None).expect("BGP has counters").rows[0];
    assert!(counters["malformed"] == 0 && counters["neighbors_lost"] == 0, "{counters}");
    assert!(counters["received"].as_u64() >= Some(2), "{counters}");
}
