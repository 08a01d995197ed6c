//! Seeded random networks. Switch `sN` has the host `hN`, with 10.0.N.0/24, on port 100.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use routerd_controller::{Tables, verify};

use crate::model::{Network, Packet, Random};

pub struct Sample {
    pub network: Network,
    pub random: Random,
    pub packets: Vec<Packet>,
    size: usize,
    links: Vec<[usize; 2]>,
}

impl Sample {
    pub fn new(seed: u64, size: usize) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let pairs = (0..size).flat_map(|one| (0..one).map(move |other| [one, other]));
        let links: Vec<_> =
            pairs.filter(|[one, other]| *one == other + 1 || random.random_bool(0.6)).collect();
        let mut text = String::new();
        for n in 0..size {
            text += &format!(
                "switch.s{n} = {{}}\nhost.h{n} = {{ ports = 's{n}:100', prefixes = '10.0.{n}.0/24' }}\n"
            );
        }
        for [one, other] in &links {
            text += &format!("[[link]]\nends = ['s{one}:{}', 's{other}:{}']\n", other + 1, one + 1);
        }
        let network = Network::new(&text);
        let kinds = ["udp,nw_src=10.9.0.0", "udp,nw_src=10.9.0.1", "tcp,nw_src=10.9.0.1"];
        let headers = (0..size).flat_map(|n| kinds.map(|kind| format!("{kind},nw_dst=10.0.{n}.1")));
        Self { packets: network.packets(&Vec::from_iter(headers)), network, random, size, links }
    }

    /// Each switch's next hop in a random tree towards `root`.
    fn tree(&mut self, root: usize) -> Vec<String> {
        let mut next = vec![None; self.size];
        next[root] = Some(format!("h{root}"));
        while next.contains(&None) {
            let mut link = self.links[self.random.random_range(0..self.links.len())];
            link.shuffle(&mut self.random);
            if next[link[0]].is_none() && next[link[1]].is_some() {
                next[link[0]] = Some(format!("s{}", link[1]));
            }
        }
        next.into_iter().flatten().collect()
    }

    fn tables(&self, clauses: &[Vec<String>]) -> Tables {
        let lines = clauses
            .iter()
            .enumerate()
            .map(|(n, list)| format!("clauses.s{n} = [{}]\n", list.join(", ")));
        self.network.tables(&lines.collect::<String>())
    }

    /// One rule on each switch, towards h0.
    pub fn one_destination(&mut self) -> Tables {
        let clause = |to| vec![format!("{{ match = 'ip,nw_dst=10.0.0.0/24', to = '{to}' }}")];
        let clauses = Vec::from_iter(self.tree(0).into_iter().map(clause));
        self.tables(&clauses)
    }

    /// Routes to every host, some of them by a default; with `filters`, also exceptions and gaps.
    pub fn overlapping(&mut self, filters: bool) -> Tables {
        loop {
            let trees: Vec<_> = (0..self.size).map(|root| self.tree(root)).collect();
            let mut clauses = vec![Vec::new(); self.size];
            for (n, clauses) in clauses.iter_mut().enumerate() {
                let (random, other) = (&mut self.random, &trees[(n + 1) % self.size][n]);
                let exceptions = [
                    format!("{{ from = 'h{n}', match = 'tcp', to = 'drop' }}"),
                    format!(
                        "{{ from = 'h{n}', match = 'ip,nw_src=0.0.0.1/0.0.0.1,nw_dst=10.0.0.0/24', to = '{other}' }}"
                    ),
                    "{ match = 'udp,nw_dst=10.0.1.0/24', to = 'drop' }".into(),
                ];
                clauses
                    .extend(exceptions.into_iter().filter(|_| filters && random.random_bool(0.2)));
                let default = &trees[random.random_range(0..self.size)][n];
                for (root, tree) in trees.iter().enumerate().filter(|(_, tree)| tree[n] != *default)
                {
                    let to = if filters && random.random_bool(0.1) { "drop" } else { &tree[n] };
                    clauses
                        .push(format!("{{ match = 'ip,nw_dst=10.0.{root}.0/24', to = '{to}' }}"));
                }
                clauses.push(format!("{{ match = 'ip,nw_dst=10.0.0.0/22', to = '{default}' }}"));
            }
            let tables = self.tables(&clauses);
            if verify(&self.network.0, &tables).unwrap().is_empty() {
                return tables;
            }
        }
    }
}
