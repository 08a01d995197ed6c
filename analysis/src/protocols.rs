//! Where instances are made: the only place that knows every protocol.

use routerd_config::ProtocolConfig;
use routerd_ribmgr::{Protocol, Start};

pub fn make(config: ProtocolConfig, start: Start) -> Box<dyn Protocol> {
    match config {
        ProtocolConfig::Static(config) => Box::new(routerd_static::StaticRoutes::new(config)),
        // Every RIP instance is wrapped, since a reload may switch `emulate` on.
        ProtocolConfig::Rip(config) => Box::new(routerd_rip::Emulating::new(config, start)),
        ProtocolConfig::Eigrp(config) => Box::new(routerd_eigrp::Eigrp::new(config, start)),
        ProtocolConfig::Bgp(config) => Box::new(routerd_bgp::Bgp::new(config, start)),
        ProtocolConfig::Openflow(config) => Box::new(routerd_openflow::Agent::new(config, start)),
        ProtocolConfig::Sfp(config) => Box::new(routerd_sfp::Sfp::new(config, start)),
        ProtocolConfig::Ospf(config) => Box::new(routerd_ospf::Ospf::new(config, start)),
    }
}
