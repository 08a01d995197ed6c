//! Where a policy's actions lead, from one of the domain's switches.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use routerd_config::sfp::{Program, Value};
use routerd_flows::shortest::{Edge, ports_toward};

/// What becomes of a packet. Exits go by their places in the program.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Outcome {
    Drop,
    Route,
    Port(u32),
    Host {
        exit: usize,
        class: Value,
    },
    /// To the best of them that carries it.
    Peers {
        exits: Vec<usize>,
        class: Value,
    },
}

/// Each switch's port towards one exit.
type Ways = Rc<[Option<u32>]>;

pub struct Network {
    pub program: Arc<Program>,
    pub switch: usize,
    ways: RefCell<BTreeMap<(usize, Value), Ways>>,
}

impl Network {
    pub fn new(program: Arc<Program>, switch: usize) -> Self {
        Self { program, switch, ways: RefCell::default() }
    }

    pub fn ways(&self, exit: usize, class: Value) -> Ways {
        let find = || {
            let mut edges = vec![Vec::new(); self.program.switches.len()];
            for link in self
                .program
                .links
                .iter()
                .filter(|it| it.classes.is_empty() || it.classes.contains(&class))
            {
                for [(switch, port), (neighbor, _)] in [link.ends, [link.ends[1], link.ends[0]]] {
                    edges[switch].push(Edge {
                        port,
                        neighbor,
                        weight_in: link.weight,
                        weight_out: link.weight,
                    });
                }
            }
            let exit = &self.program.exits[exit];
            ports_toward(&edges, &[(exit.switch, exit.port)]).into()
        };
        self.ways.borrow_mut().entry((exit, class)).or_insert_with(find).clone()
    }

    pub fn output(&self, port: Value) -> Outcome {
        let Some(port) = port.filter(|port| (1..=routerd_flows::port::MAX.into()).contains(port))
        else {
            return Outcome::Drop;
        };
        let exit = self
            .program
            .exits
            .iter()
            .position(|it| (it.switch, it.port.into()) == (self.switch, port));
        exit.map_or(Outcome::Port(port as u32), |exit| self.leave(&[exit], None))
    }

    pub fn shortest_path(&self, class: Value, name: Value) -> Outcome {
        let exit = self.program.exits.iter().position(|exit| Some(exit.name) == name);
        self.leave(
            exit.as_slice(),
            class.filter(|_| self.program.links.iter().any(|it| it.classes.contains(&class))),
        )
    }

    /// `exits` are one host, or peers.
    pub fn leave(&self, exits: &[usize], class: Value) -> Outcome {
        let exits = Vec::from_iter(
            exits.iter().copied().filter(|&it| self.ways(it, class)[self.switch].is_some()),
        );
        match exits[..] {
            [] => Outcome::Drop,
            [exit] if !self.program.exits[exit].is_peer => Outcome::Host { exit, class },
            _ => Outcome::Peers { exits, class },
        }
    }

    pub fn is_here(&self, exit: usize) -> bool {
        self.program.exits[exit].switch == self.switch
    }

    pub fn name_of(&self, exit: usize) -> &str {
        self.program.name(self.program.exits[exit].name)
    }

    pub fn peer_named(&self, name: &str) -> Option<usize> {
        (0..self.program.exits.len())
            .find(|&it| self.program.exits[it].is_peer && self.name_of(it) == name)
    }
}
