//! FRR's nodes, as the routerd configs that do the same.

use routerd_config::{Config, Problems, ProtocolConfig};
use routerd_lab::topology::Node;

use super::{Port, Router, TextFile};
use crate::remark::Remark;

const DAEMONS: &str = "/etc/frr/daemons";

impl Router {
    /// The inner error says why the node cannot be modelled.
    pub(super) fn import(
        index: usize,
        node: &Node,
        ports: &[Port],
        topology: &TextFile,
    ) -> Result<Result<Self, Remark>, Problems> {
        let refusal = |why: &str| Remark::new(format!("{} runs FRR, and {why}", node.name));
        let file = TextFile::read(
            &node.role.config_path().and_then(|it| node.source_of(it)).unwrap_or_default(),
        )?;
        let addresses =
            ports.iter().flat_map(|port| port.given.iter().map(|&it| (port.name.clone(), it)));
        let import = routerd_import::frr::translate(
            &[(String::new(), file.text.to_string())],
            &Vec::from_iter(addresses),
        );
        let (at_node, left_out) = (
            topology.line(node.line, "this node"),
            import.left_out.iter().find(|it| it.affects_routing),
        );
        if let Some(line) = left_out {
            let why = format!("`{}` in its config is not understood: {}", line.text, line.reason);
            return Ok(Err(refusal(&why)
                .at(at_node)
                .help("`routerd import frr` lists every such line")));
        }
        let mut name = file.path.into_os_string();
        name.push(" (imported)");
        let file = TextFile { path: name.into(), text: import.config.into() };
        let config = Config::parse(&file.path, &file.text)?;
        let daemons = node.source_of(DAEMONS).map(|path| TextFile::read(&path)).transpose()?;
        for (name, instance) in &config.instances {
            let daemon = match instance {
                ProtocolConfig::Eigrp(_) => {
                    return Ok(Err(refusal(
                        "its EIGRP, which never withdraws a route, is not modelled",
                    )
                    .at(at_node)));
                }
                ProtocolConfig::Bgp(_) => {
                    let why =
                        "its BGP, whose choice depends on the order of arrival, is not modelled";
                    return Ok(Err(refusal(why).at(at_node)));
                }
                ProtocolConfig::Rip(rip) if rip.family == routerd_config::Family::Ipv6 => "ripngd",
                ProtocolConfig::Rip(_) => "ripd",
                ProtocolConfig::Ospf(_) => "ospfd",
                ProtocolConfig::Static(_)
                | ProtocolConfig::Openflow(_)
                | ProtocolConfig::Sfp(_) => continue,
            };
            if daemons.as_ref().is_some_and(|file| !routerd_lab::frr_starts(&file.text, daemon)) {
                let why = format!(
                    "configures {} while its daemons file does not start {daemon}",
                    name.protocol()
                );
                return Ok(Err(refusal(&why).at(at_node)));
            }
        }
        let (name, flows) = (node.name.clone(), Default::default());
        Ok(Ok(Self {
            name,
            node: index,
            file,
            config: config.into(),
            flows,
            ports: ports.to_vec(),
            is_imported: true,
        }))
    }
}
