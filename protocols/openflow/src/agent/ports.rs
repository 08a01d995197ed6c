//! The router's interfaces as OpenFlow ports.

use std::collections::BTreeMap;

use routerd_flows::Command;
use routerd_ribmgr::Interface;

use super::Agent;
use crate::wire::{Message, Port, PortStatus, Text};

const LINK_DOWN: u32 = 1;
const LIVE: u32 = 4;

const ADDED: u8 = 0;
const DELETED: u8 = 1;
const MODIFIED: u8 = 2;

impl Agent {
    /// A port may be named before its interface exists.
    pub(super) fn has_port(&self, number: u32) -> bool {
        self.config.ports.contains_key(&number)
    }

    pub(super) fn interface(&self, port: u32) -> Option<&Interface> {
        self.interfaces.named(self.config.ports.get(&port)?)
    }

    pub(super) fn ports_command(&self) -> Command {
        let live =
            self.config.ports.keys().filter_map(|&port| {
                Some((port, self.interface(port).filter(|link| link.up)?.index))
            });
        Command::Ports(live.collect())
    }

    /// The MAC address of its first port, as on other switches.
    pub(super) fn default_datapath_id(&self) -> u64 {
        let mac = self.ports.values().next().map(|port| port.hw_addr).unwrap_or_default();
        mac.iter().fold(0, |id, &byte| id << 8 | u64::from(byte))
    }

    pub(super) fn follow_interfaces(&mut self) {
        let present = self.config.ports.keys().filter_map(|&port_no| {
            let Interface { name, mac, up, .. } = self.interface(port_no)?;
            let state = if *up { LIVE } else { LINK_DOWN };
            Some((
                port_no,
                Port { port_no, hw_addr: *mac, name: Text(name.clone()), state, ..Port::default() },
            ))
        });
        let new: BTreeMap<u32, Port> = present.collect();
        let old = std::mem::replace(&mut self.ports, new.clone());
        let gone = old
            .iter()
            .filter(|(number, _)| !new.contains_key(number))
            .map(|(_, port)| (DELETED, port));
        let changed = new.iter().filter(|(number, port)| old.get(number) != Some(port));
        for (reason, port) in
            gone.chain(changed.map(|(number, port)| {
                (if old.contains_key(number) { MODIFIED } else { ADDED }, port)
            }))
        {
            self.announce(&Message::PortStatus(PortStatus { reason, desc: port.clone() }));
        }
        self.commands.push(self.ports_command());
        // Stand-ins and offers name a link by its index.
        self.routes.stand_ins_changed = true;
        if old != new {
            self.offer_again();
        }
    }
}
