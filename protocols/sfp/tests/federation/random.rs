//! Seeded programs, questions and packets, all from a few values so that they meet.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use routerd_config::sfp::{Packet, number_of};

/// `far` is reached by port 4 for the class `gold`, and by port 3 for any other.
pub const NETWORK: &str = "host h1 at s1:1 prefixes 10.0.0.0/24, 2001:db8::/64
host h2 at s1:2 prefixes 10.0.0.128/25 mac 02:00:00:00:00:02
host far at s2:1 prefixes 10.0.0.0/8, 2001:db8::/32
link s1:3 s2:2 weight 5
link s1:4 s2:3 only gold, 2
";
const ADDRESSES: [[&str; 8]; 2] = [
    [
        "10.0.0.0",
        "10.0.0.5",
        "10.0.0.127",
        "10.0.0.128",
        "10.0.1.0",
        "10.9.0.1",
        "11.0.0.0",
        "192.0.2.9",
    ],
    [
        "2001:db8::",
        "2001:db8::5",
        "2001:db8::6",
        "2001:db8:0:1::",
        "2001:db8:1::1",
        "2001:db9::",
        "::2",
        "fd00::1",
    ],
];
const BLOCKS: [&str; 10] = [
    "10.0.0.0/8",
    "10.0.0.0/24",
    "10.0.0.128/25",
    "10.0.0.5",
    "10.0.0.3..10.0.1.0",
    "0.0.0.0/0",
    "::/0",
    "2001:db8::/32",
    "2001:db8::/64",
    "2001:db8::5",
];
const PORTS: [u32; 9] = [0, 1, 2, 22, 79, 80, 1023, 1024, 65535];
const PROTOCOLS: [u32; 6] = [1, 6, 6, 17, 47, 132];

pub struct Random {
    numbers: Xoshiro256PlusPlus,
    variables: Vec<&'static str>,
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self { numbers: Xoshiro256PlusPlus::seed_from_u64(seed), variables: Vec::new() }
    }

    fn below(&mut self, limit: usize) -> usize {
        self.numbers.random_range(0..limit)
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.below(from.len())]
    }

    pub fn packet(&mut self) -> Packet {
        let family = self.pick(&ADDRESSES);
        let [dst, src] = [(); 2].map(|()| number_of(self.pick(&family).parse().unwrap()));
        let [src_port, dst_port] = [(); 2].map(|()| self.pick(&PORTS).into());
        Packet([
            dst,
            src,
            self.pick(&PROTOCOLS).into(),
            src_port,
            dst_port,
            self.pick(&[0, 1, 2, 46, 63]),
        ])
    }

    fn ports(&mut self) -> String {
        let [one, other] = [(); 2].map(|()| self.pick(&PORTS));
        format!("{}..{}", one.min(other), one.max(other))
    }

    pub fn question(&mut self) -> String {
        let limits = [
            format!("dst={},{}", self.pick(&BLOCKS), self.pick(&BLOCKS)),
            format!("src=0.0.0.0/1,2000::/3,{}", self.pick(&BLOCKS)),
            format!("proto=1..{}", self.pick(&[6, 17, 200])),
            format!("dst_port={}", self.ports()),
        ];
        let chosen = limits.into_iter().filter(|_| self.below(3) == 0);
        Vec::from_iter(["all".to_owned()].into_iter().chain(chosen)).join(" ")
    }

    /// The network, and tables named `nets`, `ports` and `small`.
    pub fn declarations(&mut self) -> String {
        let mut text = NETWORK.to_owned();
        let small = ["0", "1", "2..5", "gold", "h1"];
        for (name, keys) in [
            ("nets", &BLOCKS[..]),
            ("ports", &["0..1023", "80", "22", "1000..65535", "1..2"]),
            ("small", &small),
        ] {
            text += &format!("table {name}\n");
            for key in keys.iter().chain(&["default"]) {
                if self.below(2) == 0 {
                    text += &format!(" {key} -> {}\n", self.constant());
                }
            }
        }
        text
    }

    fn constant(&mut self) -> &'static str {
        self.pick(&["0", "1", "2", "3", "5", "7", "gold", "h1", "far"])
    }

    pub fn program(&mut self) -> String {
        format!("{}policy\n{}", self.declarations(), self.body(1))
    }

    pub fn body(&mut self, indent: usize) -> String {
        self.variables.clear();
        let body = self.block(indent, 3);
        format!("{body}{}return {}\n", " ".repeat(indent), self.action())
    }

    fn block(&mut self, indent: usize, depth: usize) -> String {
        let (mut text, margin) = (String::new(), " ".repeat(indent));
        for _ in 0..1 + self.below(1 + depth) {
            match self.below(if depth == 0 { 3 } else { 7 }) {
                1 | 2 if depth < 3 => return format!("{text}{margin}return {}\n", self.action()),
                0..=2 => {
                    let (name, value) = (self.pick(&["x", "y", "z"]), self.value(2));
                    text += &format!("{margin}{name} = {value}\n");
                    self.variables.push(name);
                }
                _ => {
                    for word in ["if", "elif"].into_iter().take(1 + self.below(2)) {
                        text += &format!("{margin}{word} {}\n", self.condition(2));
                        text += &self.block(indent + 1, depth - 1);
                    }
                    if self.below(3) == 0 {
                        text += &format!("{margin}else\n{}", self.block(indent + 1, depth - 1));
                    }
                }
            }
        }
        text
    }

    fn action(&mut self) -> String {
        match self.below(8) {
            0 => "drop".into(),
            1 => "route".into(),
            2 => "shortest_path(dst)".into(),
            3 => format!("shortest_path({}, dst)", self.value(1)),
            4 => format!("shortest_path({}, {})", self.value(1), self.value(0)),
            5 => format!("output({})", 1 + self.below(9)),
            _ => format!("output({})", self.value(2)),
        }
    }

    fn value(&mut self, depth: usize) -> String {
        match self.below(if depth == 0 { 7 } else { 11 }) {
            1..=3 if !self.variables.is_empty() => self.pick(&self.variables.clone()).into(),
            0..=3 => self.constant().into(),
            4 | 5 => format!("nets[{}]", self.pick(&["src", "dst"])),
            6 => format!("ports[{}]", self.pick(&["src_port", "dst_port"])),
            7 => format!("small[{}]", self.value(depth - 1)),
            // Exploring a port takes 65,536 steps, so it is rare.
            8 if self.below(30) == 0 => "(dst_port / 20000)".into(),
            8 => self.pick(&["(dscp % 3)", "(proto & 3)", "small[dscp]"]).into(),
            _ => format!(
                "({} {} {})",
                self.value(depth - 1),
                self.pick(&["+", "-", "*", "/", "%", "&"]),
                self.value(0)
            ),
        }
    }

    fn condition(&mut self, depth: usize) -> String {
        let (address, port) = (self.pick(&["src", "dst"]), self.pick(&["src_port", "dst_port"]));
        let (sign, within) =
            (self.pick(&["==", "!=", "<", "<=", ">", ">="]), self.pick(&["in", "not in"]));
        match self.below(if depth == 0 { 8 } else { 12 }) {
            0 => format!("{address} {within} {{{}, {}}}", self.pick(&BLOCKS), self.pick(&BLOCKS)),
            1 => format!("{address} {} {}", self.pick(&["==", "!="]), self.pick(&BLOCKS)),
            2 => format!("{port} {sign} {}", self.pick(&PORTS)),
            3 => format!("{port} {within} {}", self.ports()),
            4 => format!("proto {sign} {}", self.pick(&["tcp", "udp", "icmp"])),
            5 => format!("{} {sign} dscp", self.value(0)),
            6 => format!("{} {within} {{1..3, gold}}", self.value(1)),
            7 => format!("{} {sign} {}", self.value(1), self.value(0)),
            8 => format!("not ({})", self.condition(depth - 1)),
            _ => format!(
                "{} {} ({})",
                self.condition(depth - 1),
                self.pick(&["and", "and", "or"]),
                self.condition(depth - 1)
            ),
        }
    }
}
