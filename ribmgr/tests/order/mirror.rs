//! A RIB, and a copy of its FIB and RIBouts kept from nothing but the changes that it reports.

use std::collections::BTreeMap;
use std::path::Path;

use ipnet::IpNet;
use routerd_config::{Attributes, Config, RibConfig, Source};
use routerd_ribmgr::{
    Address, Change, Export, Forwarding, GroupId, Interface, Interfaces, Offer, OfferBatch, Rib,
};

use crate::naive::Outcome;

pub fn config(text: &str) -> RibConfig {
    Config::parse(Path::new("test.toml"), text).unwrap().rib
}

/// `ethN` for each entry: whether it is up, and its addresses.
pub fn interfaces(links: &[(bool, &[&str])]) -> Interfaces {
    let interface = |(index, (up, addresses)): (u32, &(bool, &[&str]))| Interface {
        index,
        name: format!("eth{index}"),
        up: *up,
        loopback: false,
        mac: [0; 6],
        mtu: 1500,
        addresses: addresses
            .iter()
            .map(|text| Address::from(text.parse::<IpNet>().unwrap()))
            .collect(),
    };
    (1..).zip(links).map(interface).collect()
}

pub struct Mirror {
    pub rib: Rib,
    groups: BTreeMap<GroupId, Forwarding>,
    routes: BTreeMap<IpNet, (Source, Attributes, GroupId)>,
    rib_outs: BTreeMap<(Source, IpNet), Export>,
}

impl Mirror {
    pub fn new(config: RibConfig) -> Self {
        Self {
            rib: Rib::new(config),
            groups: BTreeMap::new(),
            routes: BTreeMap::new(),
            rib_outs: BTreeMap::new(),
        }
    }

    pub fn offer(&mut self, source: &Source, prefix: IpNet, offers: &[Offer]) {
        let mut batch = OfferBatch::default();
        batch.push(prefix, offers);
        self.rib.offer(source, &batch);
    }

    /// Returns how many changes there were. Each must be news, and in an order that can be followed.
    pub fn commit(&mut self) -> usize {
        let mut count = 0;
        self.rib.commit(|change| {
            count += 1;
            match change {
                Change::Group { id, forwarding: Some(new) } => {
                    assert!(self.groups.insert(id, new.clone()).is_none())
                }
                Change::Group { id, forwarding: None } => {
                    assert!(self.groups.remove(&id).is_some());
                    assert!(self.routes.values().all(|(.., group)| *group != id));
                }
                Change::Rerouted { id, forwarding } => {
                    assert_ne!(&self.groups.insert(id, forwarding.clone()).unwrap(), forwarding);
                }
                Change::Reach { .. } => panic!("nothing is watched"),
                Change::Standby { id } => assert!(self.groups.contains_key(&id)),
                Change::Route { prefix, old, new } => {
                    assert_ne!(old, new);
                    let [old, new] = [old, new]
                        .map(|route| route.map(|r| (r.source.clone(), r.attributes, r.group)));
                    assert_eq!(self.routes.remove(&prefix), old);
                    assert!(new.iter().all(|(.., group)| self.groups.contains_key(group)));
                    self.routes.extend(new.map(|new| (prefix, new)));
                }
                Change::RibOut { instance, prefix, export } => {
                    assert_ne!(self.rib_outs.remove(&(instance.clone(), prefix)), export);
                    self.rib_outs.extend(export.map(|export| ((instance.clone(), prefix), export)));
                }
            }
        });
        assert!(self.groups.keys().all(|id| self.routes.values().any(|(.., group)| group == id)));
        count
    }

    pub fn outcome(&self) -> Outcome {
        let fib = self.routes.iter().map(|(prefix, (source, attributes, group))| {
            assert_eq!(self.rib.active(*prefix).map(|route| route.group), Some(*group));
            assert_eq!(self.rib.forwarding(*group), self.groups.get(group));
            (*prefix, (source.clone(), *attributes, self.groups[group].clone()))
        });
        for ((instance, prefix), export) in &self.rib_outs {
            assert_eq!(self.rib.rib_out(instance, *prefix).as_ref(), Some(export));
        }
        Outcome { fib: fib.collect(), rib_outs: self.rib_outs.clone() }
    }
}
