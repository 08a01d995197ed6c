//! Full Internet tables, read from files or made up.

use std::collections::BTreeSet;
use std::fmt;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::{Context, Result};
use flate2::read::GzDecoder;
use ipnet::IpNet;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub struct Prefixes {
    pub ipv4: Vec<IpNet>,
    pub ipv6: Vec<IpNet>,
    synthetic: bool,
}

impl Prefixes {
    pub fn load(folder: &Path) -> Result<Prefixes> {
        if !folder.exists() {
            return Ok(Prefixes::synthetic());
        }
        let read = |name| {
            let path = folder.join(name);
            read_file(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        Ok(Prefixes {
            ipv4: read("ipv4-full.txt.gz")?,
            ipv6: read("ipv6-full.txt.gz")?,
            synthetic: false,
        })
    }

    /// Every tenth IPv4 prefix.
    pub fn tenth(&self) -> Vec<IpNet> {
        self.ipv4.iter().copied().step_by(10).collect()
    }

    /// About the size, the lengths and the clustering of the real ones.
    fn synthetic() -> Prefixes {
        let ipv4 = |number: u32| {
            // Scattered over 1.0.0.0 to 197.255.0.0, less the private and loopback ranges.
            let first = [1..10, 11..127, 128..172, 173..192, 193..198].into_iter().flatten();
            let first = first.cycle().nth(number as usize % 193).unwrap_or(1);
            IpNet::new_assert(Ipv4Addr::new(first, (number / 193) as u8, 0, 0).into(), 16)
        };
        let ipv6 = |number: u32| {
            let [_, _, high, low] = number.to_be_bytes();
            let address =
                Ipv6Addr::new(0x2400 + u16::from(high), u16::from(low) << 8, 0, 0, 0, 0, 0, 0);
            IpNet::new_assert(address.into(), 40)
        };
        Prefixes {
            ipv4: scatter(
                (0..26_000).map(ipv4).collect(),
                &[24, 24, 24, 24, 23, 22, 21, 20],
                900_000,
            ),
            ipv6: scatter(
                (0..16_000).map(ipv6).collect(),
                &[48, 48, 48, 47, 46, 44, 40, 32],
                160_000,
            ),
            synthetic: true,
        }
    }
}

impl fmt::Display for Prefixes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let kind = if self.synthetic { "Synthetic" } else { "Internet" };
        write!(f, "{kind} tables of {} IPv4 and {} IPv6 prefixes", self.ipv4.len(), self.ipv6.len())
    }
}

/// As a `prefix-file` has them.
pub fn list(prefixes: &[IpNet]) -> String {
    prefixes.iter().map(|prefix| format!("{prefix}\n")).collect()
}

fn read_file(path: &Path) -> Result<Vec<IpNet>> {
    let lines = BufReader::new(GzDecoder::new(File::open(path)?)).lines();
    lines.map(|line| Ok(line?.parse()?)).collect()
}

/// `count` different prefixes of these lengths around the clusters.
fn scatter(clusters: Vec<IpNet>, lengths: &[u8], count: usize) -> Vec<IpNet> {
    let mut prefixes = BTreeSet::new();
    for (address, &length) in covered_addresses(&clusters).zip(lengths.iter().cycle()) {
        prefixes.insert(IpNet::new_assert(address, length).trunc());
        if prefixes.len() == count {
            break;
        }
    }
    prefixes.into_iter().collect()
}

/// An endless seeded series: each is a random address of a random one of the prefixes.
pub fn covered_addresses(prefixes: &[IpNet]) -> impl Iterator<Item = IpAddr> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    std::iter::repeat_with(move || match prefixes[random.random_range(..prefixes.len())] {
        IpNet::V4(net) => {
            (net.network() | net.hostmask() & Ipv4Addr::from_bits(random.random())).into()
        }
        IpNet::V6(net) => {
            (net.network() | net.hostmask() & Ipv6Addr::from_bits(random.random())).into()
        }
    })
}
