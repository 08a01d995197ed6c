//! Flows as `ovs-ofctl add-flows` reads them and `dump-flows` prints them.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::field::{ARP, ICMPV6, IPV4, IPV6, SCTP, TCP, UDP, VLAN_PRESENT};
use crate::{Action, Condition, Field, Instructions, Match, Mismatch, port};

const DEFAULT_PRIORITY: u16 = 0x8000;
const STATISTICS: [&str; 7] =
    ["cookie", "duration", "n_packets", "n_bytes", "idle_age", "hard_age", "importance"];
const FLAGS: [&str; 6] =
    ["add", "send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"];
const SHORTHANDS: [(&str, u128, Option<u128>); 11] = [
    ("ip", IPV4, None),
    ("ipv6", IPV6, None),
    ("arp", ARP, None),
    ("icmp", IPV4, Some(1)),
    ("icmp6", IPV6, Some(ICMPV6)),
    ("tcp", IPV4, Some(TCP)),
    ("tcp6", IPV6, Some(TCP)),
    ("udp", IPV4, Some(UDP)),
    ("udp6", IPV6, Some(UDP)),
    ("sctp", IPV4, Some(SCTP)),
    ("sctp6", IPV6, Some(SCTP)),
];

/// One line of a file of flows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WrittenFlow {
    pub table: u8,
    pub priority: u16,
    pub matches: Match,
    pub instructions: Instructions,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
}

/// Gives the number of the port on an interface.
type Ports<'a> = &'a dyn Fn(&str) -> Option<u32>;

impl WrittenFlow {
    /// `None` for a line that holds no flow: a blank, a comment, or the heading of a dump.
    pub fn parse(line: &str, ports: Ports<'_>) -> Result<Option<Self>, String> {
        let line = line.split('#').next().unwrap_or_default().trim();
        let lowercase = line.to_ascii_lowercase();
        if line.is_empty() || lowercase.starts_with("ofpst_flow") {
            return Ok(None);
        }
        let keyword = ["actions=", "action="].into_iter();
        let (at, keyword) = keyword
            .filter_map(|keyword| Some((lowercase.find(keyword)?, keyword)))
            .min()
            .ok_or("a flow needs `actions=`")?;
        let mut flow = Self {
            table: 0,
            priority: DEFAULT_PRIORITY,
            matches: Match::default(),
            instructions: instructions(&line[at + keyword.len()..], ports)?,
            idle_timeout: 0,
            hard_timeout: 0,
        };
        let mut fields = Vec::new();
        for (name, value) in items(&line[..at]).map(name_and_value) {
            match name.as_str() {
                "table" => flow.table = number(value)?,
                "priority" => flow.priority = number(value)?,
                "idle_timeout" => flow.idle_timeout = number(value)?,
                "hard_timeout" => flow.hard_timeout = number(value)?,
                name if STATISTICS.contains(&name) || FLAGS.contains(&name) => {}
                _ => fields.push((name, value)),
            }
        }
        flow.matches = matches(fields, ports)?;
        Ok(Some(flow))
    }
}

impl Match {
    /// From the fields of a flow alone, or the word `any`.
    pub fn parse(text: &str) -> Result<Self, String> {
        matches(
            items(text).map(name_and_value).filter(|(name, _)| name != "any").collect(),
            &|_| None,
        )
    }
}

impl Field {
    /// A value as people write it.
    pub fn parse(self, text: &str) -> Result<u128, String> {
        value(self, text)
    }
}

fn matches(mut fields: Vec<(String, &str)>, ports: Ports<'_>) -> Result<Match, String> {
    let mut conditions = Vec::new();
    // `tp_src` and `tp_dst` mean a field of whichever protocol the flow names.
    fields.sort_by_key(|(name, _)| name.starts_with("tp_"));
    for (name, value) in fields {
        match SHORTHANDS.iter().find(|(known, ..)| *known == name) {
            Some(&(_, kind, protocol)) => {
                conditions.push(exactly(Field::EthType, kind));
                conditions.extend(protocol.map(|number| exactly(Field::IpProto, number)));
            }
            None if value == "*" => {}
            None => conditions.push(condition(&name, value, &conditions, ports)?),
        }
    }
    conditions.sort_unstable();
    conditions.dedup();
    let why = |mismatch| match mismatch {
        Mismatch::Duplicate => "a field is matched twice",
        Mismatch::Unmaskable => {
            "only addresses, transport ports, `metadata` and `vlan_vid` take a mask"
        }
        Mismatch::BadValue | Mismatch::ValueOutsideMask => "a value is too large for its field",
        Mismatch::Prerequisite => "a field needs its protocol, such as `ip` or `tcp`, beside it",
    };
    Ok(Match::new(conditions).map_err(why)?)
}

/// Splits at commas and blanks that stand outside brackets.
fn items(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0usize;
    let is_gap = move |c: char| {
        depth = (depth + usize::from(c == '(')).saturating_sub(usize::from(c == ')'));
        depth == 0 && (c == ',' || c.is_whitespace())
    };
    text.split(is_gap).filter(|item| !item.is_empty())
}

/// From `name=value`, `name:value` or `name(value)`.
fn name_and_value(item: &str) -> (String, &str) {
    let (name, rest) = item.split_at(item.find(['=', ':', '(']).unwrap_or(item.len()));
    let value = match rest.strip_prefix('(') {
        Some(inner) => inner.strip_suffix(')').unwrap_or(rest),
        None => rest.get(1..).unwrap_or_default(),
    };
    (name.to_ascii_lowercase(), value.trim_matches('"'))
}

fn number<T: TryFrom<u128>>(text: &str) -> Result<T, String> {
    let parsed = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u128::from_str_radix(digits, 16),
        None => text.parse(),
    };
    let parsed = parsed.map_err(|_| format!("`{text}` is not a number"))?;
    T::try_from(parsed).map_err(|_| format!("`{text}` is too large"))
}

fn exactly(field: Field, value: u128) -> Condition {
    Condition { field, value, mask: None }
}

fn field(name: &str) -> Result<Field, String> {
    let usual = match name {
        "dl_src" => "eth_src",
        "dl_dst" => "eth_dst",
        "dl_type" => "eth_type",
        "dl_vlan_pcp" => "vlan_pcp",
        "nw_src" | "ip_src" => "ipv4_src",
        "nw_dst" | "ip_dst" => "ipv4_dst",
        "nw_proto" => "ip_proto",
        name => name,
    };
    let known = Field::ALL.iter().find(|field| field.name() == usual);
    known.copied().ok_or_else(|| format!("`{name}` is not a field that routerd matches"))
}

fn condition(
    name: &str,
    text: &str,
    earlier: &[Condition],
    ports: Ports<'_>,
) -> Result<Condition, String> {
    let protocol = earlier.iter().find(|it| it.field == Field::IpProto).map(|it| it.value);
    let field = match (name, protocol) {
        ("in_port", _) => return Ok(exactly(Field::InPort, port_number(text, ports)?.into())),
        ("nw_tos", _) => return Ok(exactly(Field::IpDscp, number::<u128>(text)? >> 2)),
        ("dl_vlan", _) => {
            let id: u128 = number(text)?;
            return Ok(exactly(Field::VlanVid, if id == 0xffff { 0 } else { id | VLAN_PRESENT }));
        }
        ("tp_src", Some(UDP)) => Field::UdpSrc,
        ("tp_dst", Some(UDP)) => Field::UdpDst,
        ("tp_src", Some(SCTP)) => Field::SctpSrc,
        ("tp_dst", Some(SCTP)) => Field::SctpDst,
        ("tp_src", _) => Field::TcpSrc,
        ("tp_dst", _) => Field::TcpDst,
        _ => field(name)?,
    };
    let Some((text, mask)) = text.split_once('/') else {
        return Ok(exactly(field, value(field, text)?));
    };
    let is_address =
        matches!(field, Field::Ipv4Src | Field::Ipv4Dst | Field::Ipv6Src | Field::Ipv6Dst);
    let mask = match mask.parse::<u32>() {
        Ok(length) if is_address && length <= field.bits() => {
            field.ones() & !field.ones().checked_shr(length).unwrap_or(0)
        }
        _ => value(field, mask)?,
    };
    Ok(Condition { field, value: value(field, text)? & mask, mask: Some(mask) })
}

fn value(field: Field, text: &str) -> Result<u128, String> {
    let (parsed, what) = match field {
        Field::Ipv4Src | Field::Ipv4Dst => {
            (text.parse().ok().map(|it: Ipv4Addr| it.to_bits().into()), "an IPv4 address or mask")
        }
        Field::Ipv6Src | Field::Ipv6Dst => {
            (text.parse().ok().map(Ipv6Addr::to_bits), "an IPv6 address or mask")
        }
        Field::EthSrc | Field::EthDst => {
            let octets = text.split(':').map(|octet| u8::from_str_radix(octet, 16).ok());
            let octets = octets.collect::<Option<Vec<u8>>>().filter(|octets| octets.len() == 6);
            let join = |octets: Vec<u8>| octets.iter().fold(0, |all, &o| all << 8 | u128::from(o));
            (octets.map(join), "a MAC address")
        }
        _ => (Some(number(text)?).filter(|&value| value <= field.ones()), "a value of its field"),
    };
    parsed.ok_or_else(|| format!("`{text}` is not {what}"))
}

fn port_number(text: &str, ports: Ports<'_>) -> Result<u32, String> {
    match text.to_ascii_lowercase().as_str() {
        "in_port" => Ok(port::IN_PORT),
        "normal" => Ok(port::NORMAL),
        "controller" => Ok(port::CONTROLLER),
        _ => number(text)
            .or_else(|_| ports(text).ok_or_else(|| format!("`{text}` is not a port of the agent"))),
    }
}

fn instructions(text: &str, ports: Ports<'_>) -> Result<Instructions, String> {
    let mut all = Instructions::default();
    for item in items(text) {
        let (name, argument) = name_and_value(item);
        match name.as_str() {
            "drop" => {}
            "clear_actions" => all.clear = true,
            "goto_table" => all.goto = Some(number(argument)?),
            "write_metadata" => {
                let (value, mask) = argument.split_once('/').unzip();
                let mask = mask.map_or(Ok(u64::MAX), number)?;
                all.metadata = Some((number::<u64>(value.unwrap_or(argument))? & mask, mask));
            }
            "write_actions" => {
                all.write = items(argument).map(|it| action(it, ports)).collect::<Result<_, _>>()?
            }
            _ => all.apply.push(action(item, ports)?),
        }
    }
    Ok(all)
}

fn action(item: &str, ports: Ports<'_>) -> Result<Action, String> {
    let (name, argument) = name_and_value(item);
    let output = |text| Ok(Action::Output { port: port_number(text, ports)?, max_len: 0 });
    let set = |name: &str, text| {
        let field = Some(field(name)?).filter(|field| field.is_settable());
        let field = field.ok_or_else(|| format!("`{name}` cannot be set"))?;
        Ok(Action::SetField(field, value(field, text)?))
    };
    match name.as_str() {
        "output" => output(argument),
        "controller" => output("controller"),
        "dec_ttl" => Ok(Action::DecrementTtl),
        "pop_vlan" | "strip_vlan" => Ok(Action::PopVlan),
        "push_vlan" => Ok(Action::PushVlan(number(argument)?)),
        "group" => Ok(Action::Group(number(argument)?)),
        "mod_dl_src" | "mod_dl_dst" | "mod_nw_src" | "mod_nw_dst" => set(&name[4..], argument),
        "set_field" => {
            let (text, name) = argument.split_once("->").ok_or("write `set_field:VALUE->FIELD`")?;
            set(&name.to_ascii_lowercase(), text)
        }
        _ => output(item.trim_matches('"'))
            .map_err(|_: String| format!("`{name}` is not an action that routerd carries out")),
    }
}
