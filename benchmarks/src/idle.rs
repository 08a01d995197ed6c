//! What a router costs when nothing happens.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use routerd_lab::{Lab, testing};

use crate::Settings;
use crate::probe::{processor_time_in, resident_in};
use crate::report::{Bound, Comparison};

const SPAN: Duration = Duration::from_secs(10);
const FRR: &str = "ip route 198.18.0.0/15 192.0.2.2\nrouter rip\n network eth1\n\
                   router ospf\n network 192.0.2.0/24 area 0\n";
const ROUTERD: &str = "router-id = '192.0.2.1'
static = { prefix = '198.18.0.0/15', via = '192.0.2.2' }
rip.a.interface.eth1 = {}
ospf.a.interface.eth1 = {}";

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    let mut labs = vec![("FRR".to_owned(), start("/etc/frr/frr.conf", FRR)?)];
    for mode in ["kernel", "xdp", "af-xdp"] {
        let config = format!("dataplane.mode = '{mode}'\n{ROUTERD}");
        labs.push((format!("routerd {mode}"), start("/etc/routerd/routerd.toml", &config)?));
    }
    sleep(SPAN / 2);
    let rows = || Vec::from_iter(labs.iter().map(|(name, _)| (&**name, Vec::new())));
    let (mut shares, mut sizes) = (rows(), rows());
    let times = || {
        labs.iter().map(|(_, lab)| processor_time_in(&lab["router"])).collect::<Result<Vec<_>>>()
    };
    for _ in 0..settings.rounds {
        let before = times()?;
        sleep(SPAN);
        for (place, after) in times()?.into_iter().enumerate() {
            shares[place].1.push((after - before[place]).as_secs_f64() * 1e3 / SPAN.as_secs_f64());
            sizes[place].1.push(resident_in(&labs[place].1["router"])?);
        }
    }
    let mut shares = Comparison::of("Processor time of an idle router", "ms/s", shares);
    let mut sizes = Comparison::of("Memory of an idle router", "MiB", sizes);
    for (name, _) in &labs[1..] {
        shares = shares.with_target(name, None, Bound::AtMost(1.0));
        sizes = sizes.with_target(name, Some("FRR"), Bound::AtMost(1.0));
    }
    Ok(vec![
        shares,
        sizes.with_note("Each runs a static route, RIP and OSPF, on two links with no neighbour."),
    ])
}

fn start(path: &str, config: &str) -> Result<Lab> {
    let topology = format!(
        "name: idle
topology:
  defaults: {{ kind: linux }}
  nodes:
    router: {{ binds: ['config:{path}'] }}
    peer: {{}}
  links:
    - {{ endpoints: ['router:eth1', 'peer:eth1'], ipv4: [192.0.2.1/24, 192.0.2.2/24] }}
    - {{ endpoints: ['router:eth2', 'peer:eth2'] }}
"
    );
    testing::start_lab(crate::routerd_binary()?, &topology, &[("config", config)])
}
