//! One router in AS 1, 10.0.0.1, whose neighbours the test plays byte by byte.

use std::net::IpAddr;
use std::time::Duration;

use routerd_bgp::Bgp;
use routerd_config::{Config, ProtocolConfig};
use routerd_ribmgr::{
    Event, Interface, Protocol, Reach, Start, StreamCommand, StreamEvent, StreamId, Time, Topic,
};
use serde_json::Value;

pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;
pub const KEEPALIVE: u8 = 4;
/// Four-octet numbers apart.
pub const BOTH_FAMILIES: &str = "0104 00010001 0104 00020001";

pub struct Rig {
    pub bgp: Bgp,
    pub now: Time,
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn update(attributes: &str, prefixes: &str) -> Vec<u8> {
    let attributes = hex(attributes);
    let length = (attributes.len() as u16).to_be_bytes();
    message(UPDATE, &[&[0, 0], &length[..], &attributes, &hex(prefixes)].concat())
}

/// From the router whose id is 10.0.0.`host`, with a hold time of 9 s.
pub fn open(host: u8, number: u16, capabilities: &str) -> Vec<u8> {
    let (capabilities, [high, low]) = (hex(capabilities), number.to_be_bytes());
    let length = capabilities.len() as u8;
    let head = [4, high, low, 0, 9, 10, 0, 0, host, length + 2, 2, length];
    message(OPEN, &[&head[..], &capabilities].concat())
}

pub fn stream(host: u8) -> StreamId {
    StreamId::Accepted(host.into())
}

impl Rig {
    /// Each neighbour is a host number, an AS and more settings.
    pub fn new(neighbors: &[(u8, u16, &str)]) -> Self {
        let mut text = "router-id = '10.0.0.5'\n[bgp.a]\nas = 1\nadvertise = 'best'\n".to_owned();
        for (host, number, more) in neighbors {
            text += &format!(
                "[bgp.a.neighbor.'10.0.0.{host}']\nas = {number}\nimport = 'all'\nexport = 'all'\nfamilies = ['ipv4', 'ipv6']\n{more}\n"
            );
        }
        let mut instances = Config::parse("r".as_ref(), &text).unwrap().instances;
        let Some((name, ProtocolConfig::Bgp(config))) = instances.pop_first() else { panic!() };
        let start =
            Start { name, now: Time::ZERO, unix_time: Duration::ZERO, seed: 0, restarted: false };
        let addresses =
            ["10.0.0.1/24", "fd00::1/64"].map(|it| it.parse::<ipnet::IpNet>().unwrap().into());
        let link = Interface {
            index: 1,
            name: "eth1".into(),
            up: true,
            loopback: false,
            mac: [0; 6],
            mtu: 1500,
            addresses: addresses.into(),
        };
        let mut rig = Self { bgp: Bgp::new(config, start), now: Time::ZERO };
        rig.bgp.handle_event(rig.now, Event::Interfaces(&[link].into_iter().collect()));
        rig
    }

    pub fn connect(&mut self, id: StreamId, host: u8) {
        let [local, remote] = [1, host].map(|host| IpAddr::from([10, 0, 0, host]));
        self.bgp.handle_event(self.now, Event::Stream(id, StreamEvent::Opened { local, remote }));
    }

    pub fn establish(&mut self, host: u8, number: u16, has_four_octets: bool) {
        let wide = if has_four_octets { format!("4104 {number:08x}") } else { String::new() };
        self.connect(stream(host), host);
        self.send(stream(host), &open(host, number, &format!("{BOTH_FAMILIES} {wide}")));
        self.send(stream(host), &message(KEEPALIVE, &[]));
        let kinds = Vec::from_iter(self.sent(stream(host)).into_iter().map(|it| it.0));
        assert_eq!(kinds[..2], [OPEN, KEEPALIVE]);
    }

    /// In pieces, as TCP may deliver it. Every next hop can be reached.
    pub fn send(&mut self, id: StreamId, bytes: &[u8]) {
        for piece in bytes.chunks(7) {
            self.bgp.handle_event(self.now, Event::Stream(id, StreamEvent::Data(piece)));
        }
        let answers = self
            .bgp
            .poll_watches()
            .into_iter()
            .map(|(address, _)| Reach { address, cost: Some(0) });
        self.bgp.handle_event(self.now, Event::Reach(&Vec::from_iter(answers)));
    }

    /// Each message's type and body.
    pub fn sent(&mut self, id: StreamId) -> Vec<(u8, Vec<u8>)> {
        let (mut bytes, mut messages) = (Vec::new(), Vec::new());
        while self.bgp.poll_stream(self.now, id, &mut bytes) {}
        let mut rest = &bytes[..];
        while let Some(&[high, low, kind]) = rest.get(16..19) {
            let whole = rest.split_off(..usize::from(u16::from_be_bytes([high, low]))).unwrap();
            assert!(whole.len() <= 4096);
            messages.push((kind, whole[19..].to_vec()));
        }
        messages
    }

    pub fn commands(&mut self) -> Vec<StreamCommand> {
        std::iter::from_fn(|| self.bgp.poll_stream_command()).collect()
    }

    /// The streams that it has closed, each with the code and subcode that it gave.
    pub fn closed(&mut self) -> Vec<(StreamId, Vec<u8>)> {
        let closed = self.commands().into_iter().filter_map(|command| match command {
            StreamCommand::Close { id, farewell } => {
                Some((id, farewell.get(19..21).unwrap_or_default().to_vec()))
            }
            _ => None,
        });
        closed.collect()
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.bgp.handle_timeout(self.now);
    }

    pub fn rows(&self, topic: Topic) -> Vec<Value> {
        self.bgp.show(self.now, topic, None).unwrap().rows
    }
}
