//! The header fields that flows match and set.

use serde::{Deserialize, Serialize};

pub const IPV4: u128 = 0x0800;
pub const ARP: u128 = 0x0806;
pub const IPV6: u128 = 0x86dd;
pub const TCP: u128 = 6;
pub const UDP: u128 = 17;
pub const SCTP: u128 = 132;
pub const ICMPV6: u128 = 58;
/// In `VlanVid`, marks that there is a tag.
pub const VLAN_PRESENT: u128 = 0x1000;

macro_rules! fields {
    ($($variant:ident = $number:literal, $name:literal, $bits:literal bits at $lane:literal : $shift:literal;)*) => {
        /// Numbered as in OpenFlow's basic class, which puts each after its prerequisites.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum Field {
            $($variant = $number,)*
        }

        impl Field {
            pub const ALL: &[Field] = &[$(Field::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Field::$variant => $name,)* }
            }

            pub const fn bits(self) -> u32 {
                match self { $(Field::$variant => $bits,)* }
            }

            /// Its lane and shift in a key. Fields that exclude each other share a place.
            pub(crate) const fn place(self) -> (usize, u32) {
                match self { $(Field::$variant => ($lane, $shift),)* }
            }
        }
    };
}

fields! {
    InPort = 0, "in_port", 32 bits at 3:64;
    Metadata = 2, "metadata", 64 bits at 3:0;
    EthDst = 3, "eth_dst", 48 bits at 2:0;
    EthSrc = 4, "eth_src", 48 bits at 2:48;
    EthType = 5, "eth_type", 16 bits at 2:96;
    VlanVid = 6, "vlan_vid", 13 bits at 2:112;
    VlanPcp = 7, "vlan_pcp", 3 bits at 2:125;
    IpDscp = 8, "ip_dscp", 6 bits at 4:8;
    IpProto = 10, "ip_proto", 8 bits at 4:0;
    Ipv4Src = 11, "ipv4_src", 32 bits at 0:0;
    Ipv4Dst = 12, "ipv4_dst", 32 bits at 1:0;
    TcpSrc = 13, "tcp_src", 16 bits at 3:96;
    TcpDst = 14, "tcp_dst", 16 bits at 3:112;
    UdpSrc = 15, "udp_src", 16 bits at 3:96;
    UdpDst = 16, "udp_dst", 16 bits at 3:112;
    SctpSrc = 17, "sctp_src", 16 bits at 3:96;
    SctpDst = 18, "sctp_dst", 16 bits at 3:112;
    Ipv6Src = 26, "ipv6_src", 128 bits at 0:0;
    Ipv6Dst = 27, "ipv6_dst", 128 bits at 1:0;
}

impl Field {
    pub const fn ones(self) -> u128 {
        u128::MAX >> (128 - self.bits())
    }

    pub fn is_maskable(self) -> bool {
        use Field::*;
        !matches!(self, InPort | EthType | VlanPcp | IpDscp | IpProto)
    }

    pub fn is_settable(self) -> bool {
        use Field::*;
        !matches!(self, InPort | Metadata | EthType | IpProto | SctpSrc | SctpDst)
    }

    /// Whether a packet has this field, given its other fields.
    pub(crate) fn exists(self, get: impl Fn(Field) -> u128) -> bool {
        use Field::*;
        let is_ip = || matches!(get(EthType), IPV4 | IPV6);
        match self {
            InPort | Metadata | EthDst | EthSrc | EthType | VlanVid => true,
            VlanPcp => get(VlanVid) != 0,
            IpDscp | IpProto => is_ip(),
            Ipv4Src | Ipv4Dst => get(EthType) == IPV4,
            Ipv6Src | Ipv6Dst => get(EthType) == IPV6,
            TcpSrc | TcpDst => is_ip() && get(IpProto) == TCP,
            UdpSrc | UdpDst => is_ip() && get(IpProto) == UDP,
            SctpSrc | SctpDst => is_ip() && get(IpProto) == SCTP,
        }
    }

    /// A value as people write it.
    pub(crate) fn show(self, value: u128) -> String {
        use Field::*;
        match self {
            Ipv4Src | Ipv4Dst => std::net::Ipv4Addr::from_bits(value as u32).to_string(),
            Ipv6Src | Ipv6Dst => std::net::Ipv6Addr::from_bits(value).to_string(),
            EthDst | EthSrc => value.to_be_bytes()[10..]
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<Vec<_>>()
                .join(":"),
            Metadata | EthType | VlanVid => format!("{value:#06x}"),
            _ => value.to_string(),
        }
    }
}
