//! What each fuzz target does with its input. None may panic.

mod conversation;
mod federation;
mod session;
mod texts;
mod wire;

pub use conversation::{eigrp, ospf, rip};
pub use federation::{policy, sfp};
pub use session::bgp;
pub use texts::{config, flows, frr, topology};
pub use wire::{frame, openflow};

use routerd_config::{Config, ProtocolConfig, Source};
use routerd_ribmgr::{Interface, Start, Time};

/// The one instance of a config that we wrote.
fn instance(text: &str, restarted: bool) -> (ProtocolConfig, Start) {
    let mut config = Config::parse("r.toml".as_ref(), text).expect("the config is valid");
    config.instances.remove(&Source::statics());
    let (name, config) = config.instances.pop_first().expect("the config has an instance");
    (config, Start { name, now: Time::ZERO, unix_time: Default::default(), seed: 0, restarted })
}

fn interface(index: u32, addresses: &[String]) -> Interface {
    let addresses = addresses.iter().filter_map(|text| text.parse::<ipnet::IpNet>().ok());
    let (name, addresses) = (format!("eth{index}"), addresses.map(Into::into).collect());
    Interface { index, name, up: true, loopback: false, mac: [2; 6], mtu: 1500, addresses }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    type Target = fn(&[u8]);

    const TARGETS: [(&str, Target); 12] = [
        ("bgp", bgp),
        ("config", config),
        ("eigrp", eigrp),
        ("flows", flows),
        ("frame", frame),
        ("frr", frr),
        ("openflow", openflow),
        ("ospf", ospf),
        ("policy", policy),
        ("rip", rip),
        ("sfp", sfp),
        ("topology", topology),
    ];

    #[test]
    fn no_target_panics_on_noise_or_on_what_the_fuzzer_once_found() {
        let fuzz = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fuzz");
        assert_eq!(fs::read_dir(fuzz.join("targets")).unwrap().count(), TARGETS.len());
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for (name, target) in TARGETS {
            let found = fs::read_dir(fuzz.join("found").join(name)).into_iter().flatten();
            found.for_each(|file| target(&fs::read(file.unwrap().path()).unwrap()));
            (0..50).for_each(|length| {
                target(&Vec::from_iter((0..4 * length).map(|_| random.random::<u8>())))
            });
        }
    }
}
