//! Addresses, prefixes and interface names.

use std::fmt;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::problem::Complaint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub(crate) const NAMES: &[(&str, Self)] = &[("ipv4", Self::Ipv4), ("ipv6", Self::Ipv6)];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    /// `0.0.0.0/0` or `::/0`.
    pub fn default_route(self) -> IpNet {
        match self {
            Self::Ipv4 => Ipv4Net::default().into(),
            Self::Ipv6 => Ipv6Net::default().into(),
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Ipv4 { "IPv4" } else { "IPv6" })
    }
}

/// A sorted set of prefixes, at five bytes for each IPv4 one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrefixList {
    v4: Vec<Ipv4Net>,
    v6: Vec<Ipv6Net>,
}

impl FromIterator<IpNet> for PrefixList {
    fn from_iter<I: IntoIterator<Item = IpNet>>(prefixes: I) -> Self {
        let mut list = Self::default();
        prefixes.into_iter().for_each(|prefix| list.push(prefix));
        list.normalise();
        list
    }
}

impl PrefixList {
    pub fn iter(&self) -> impl Iterator<Item = IpNet> {
        let v4 = self.v4.iter().copied().map(IpNet::V4);
        v4.chain(self.v6.iter().copied().map(IpNet::V6))
    }

    /// Leaves the list unsorted until [`Self::normalise`].
    pub(crate) fn push(&mut self, prefix: IpNet) {
        match prefix {
            IpNet::V4(prefix) => self.v4.push(prefix),
            IpNet::V6(prefix) => self.v6.push(prefix),
        }
    }

    /// Moves one family's prefixes over, leaving this list unsorted until [`Self::normalise`].
    pub(crate) fn take_from(&mut self, other: &mut Self, family: Family) {
        match family {
            Family::Ipv4 => self.v4.extend(std::mem::take(&mut other.v4)),
            Family::Ipv6 => self.v6.extend(std::mem::take(&mut other.v6)),
        }
    }

    pub(crate) fn has(&self, family: Family) -> bool {
        match family {
            Family::Ipv4 => !self.v4.is_empty(),
            Family::Ipv6 => !self.v6.is_empty(),
        }
    }

    pub(crate) fn normalise(&mut self) {
        self.v4.sort_unstable_by_key(|prefix| (prefix.addr().to_bits(), prefix.prefix_len()));
        self.v4.dedup();
        self.v4.shrink_to_fit();
        self.v6.sort_unstable_by_key(|prefix| (prefix.addr().to_bits(), prefix.prefix_len()));
        self.v6.dedup();
        self.v6.shrink_to_fit();
    }
}

/// Reads `ADDRESS/LENGTH` with no host bits set, or a bare address as its host prefix.
pub fn parse_prefix(text: &str) -> Result<IpNet, String> {
    text.parse::<IpAddr>().map(IpNet::from).or_else(|_| {
        prefix(text).map_err(|complaint| match complaint.help {
            Some(help) => format!("{}; {help}", complaint.message),
            None => complaint.message,
        })
    })
}

pub fn read_prefix(value: crate::reader::Value<'_>) -> Option<IpNet> {
    value.parse(prefix)
}

pub(crate) fn prefix(text: &str) -> Result<IpNet, Complaint> {
    let prefix = address_and_length(text)?;
    if prefix.trunc() != prefix {
        let help = format!("did you mean `{}`?", prefix.trunc());
        return Err(Complaint::new(format!("`{text}` has host bits set"), help));
    }
    Ok(prefix)
}

pub(crate) fn address_and_length(text: &str) -> Result<IpNet, Complaint> {
    let Some((written, length)) = text.split_once('/') else {
        return Err(match text.parse::<IpAddr>() {
            Ok(host) => Complaint::new(
                format!("`{text}` has no prefix length"),
                format!("a single host is `{}`", IpNet::from(host)),
            ),
            Err(_) => Complaint::new(
                format!("`{text}` is not a prefix"),
                "write it like 192.0.2.0/24 or 2001:db8::/32",
            ),
        });
    };
    let address = address(written)?;
    length.parse().ok().and_then(|length| IpNet::new(address, length).ok()).ok_or_else(|| {
        let longest = IpNet::from(address).prefix_len();
        let help = format!("an {} prefix is from /0 to /{longest}", Family::of(address));
        Complaint::new(format!("`{text}` has an impossible prefix length"), help)
    })
}

pub(crate) fn address(text: &str) -> Result<IpAddr, Complaint> {
    text.parse().map_err(|_| {
        let help = match text.split_once(['/', '%']) {
            Some((bare, _)) if bare.parse::<IpAddr>().is_ok() => format!("did you mean `{bare}`?"),
            _ => "write it like 192.0.2.1 or 2001:db8::1".to_owned(),
        };
        Complaint::new(format!("`{text}` is not an IP address"), help)
    })
}

/// Applies the kernel's own rule for names.
pub(crate) fn interface_name(text: &str) -> Result<String, Complaint> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if !(1..=15).contains(&text.len()) || text.contains(forbidden) || matches!(text, "." | "..") {
        return Err(Complaint::new(
            format!("`{text}` cannot be an interface's name"),
            "Linux allows 1 to 15 bytes, without spaces, `/` or `:`",
        ));
    }
    Ok(text.to_owned())
}
