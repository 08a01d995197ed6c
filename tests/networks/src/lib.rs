//! Writes networks for tests and benchmarks, as the files that users would have.

mod isp;
mod random;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::TempDir;

pub use self::isp::Isp;
pub use self::random::random;

/// Router N is `rN`. Link N is 10.0.N.0/24 (and on from 10.1.0.0), and its interfaces are `eN`.
#[derive(Clone, Default)]
pub struct Sketch {
    /// By router: its tables, to which its id and addresses are added.
    pub configs: Vec<String>,
    /// By router: the flows of its agent, if it has one.
    pub flows: Vec<Option<String>>,
    /// The routers on each, of which more than two share a bridge.
    pub links: Vec<Vec<usize>>,
    /// Routers with an interface `lan`, and the first three numbers of its /24. It has a host.
    pub lans: Vec<(usize, String)>,
}

/// Its files last as long as it does.
pub struct Written {
    pub topology: PathBuf,
    pub folder: TempDir,
}

impl Sketch {
    pub fn new(routers: usize, links: &[&[usize]]) -> Self {
        let links = links.iter().map(|link| link.to_vec()).collect();
        Self {
            configs: vec![String::new(); routers],
            flows: vec![None; routers],
            links,
            lans: Vec::new(),
        }
    }

    /// Adds lines to a router's config.
    pub fn add(&mut self, router: usize, lines: impl AsRef<str>) -> &mut Self {
        self.configs[router] += &format!("{}\n", lines.as_ref());
        self
    }

    pub fn lan(&mut self, router: usize, numbers: &str) -> &mut Self {
        self.lans.push((router, numbers.into()));
        self
    }

    /// Runs an instance on some links of a router, and on its LAN. `top` is the section's own keys,
    /// and `settings` gives those of each link's interface.
    pub fn run(
        &mut self,
        router: usize,
        instance: &str,
        top: &str,
        settings: impl Fn(usize) -> Option<String>,
    ) -> &mut Self {
        let links = self
            .links_of(router)
            .filter_map(|link| Some(format!("interface.e{link} = {{ {} }}\n", settings(link)?)));
        let lan = self
            .lans
            .iter()
            .find(|(owner, _)| *owner == router)
            .map(|_| "interface.lan = { passive = true }".to_owned());
        let interfaces: String = links.chain(lan).collect();
        self.add(router, format!("[{instance}]\n{top}\n{interfaces}"))
    }

    /// The same on every link of every router.
    pub fn run_everywhere(&mut self, instance: &str, top: &str) -> &mut Self {
        (0..self.configs.len())
            .for_each(|router| _ = self.run(router, instance, top, |_| Some(String::new())));
        self
    }

    /// Puts a router in AS 100 + its number, with a neighbour across each link that has these settings.
    pub fn external(
        &mut self,
        router: usize,
        top: &str,
        settings: impl Fn(usize) -> String,
    ) -> &mut Self {
        let neighbors = self.links_of(router).map(|link| {
            let other = self.links[link][usize::from(self.links[link][0] == router)];
            format!(
                "neighbor.'{}' = {{ as = {}, {} }}\n",
                self.address(link, other),
                100 + other,
                settings(link)
            )
        });
        let neighbors: String = neighbors.collect();
        self.add(router, format!("[bgp.a]\nas = {}\n{top}\n{neighbors}", 100 + router))
    }

    /// Puts a router in AS 65000, with sessions between loopbacks to these routers.
    pub fn internal(&mut self, router: usize, top: &str, others: &[(usize, &str)]) -> &mut Self {
        let neighbors = others.iter().map(|&(other, settings)| {
            format!(
                "[bgp.a.neighbor.'{}']\nas = 65000\nupdate-source = 'lo'\n{settings}\n",
                Self::id(other)
            )
        });
        self.add(router, format!("[bgp.a]\nas = 65000\n{top}\n{}", neighbors.collect::<String>()))
    }

    pub fn links_of(&self, router: usize) -> impl Iterator<Item = usize> {
        (0..self.links.len()).filter(move |&link| self.links[link].contains(&router))
    }

    pub fn id(router: usize) -> String {
        format!("10.255.{}.{}", (router + 1) / 256, (router + 1) % 256)
    }

    pub fn address(&self, link: usize, router: usize) -> String {
        let place = self.links[link].iter().take_while(|&&member| member != router).count();
        format!("10.{}.{}.{}", link / 256, link % 256, place + 1)
    }

    pub fn mac(link: usize, router: usize) -> String {
        format!(
            "02:00:{:02x}:{:02x}:{:02x}:{:02x}",
            link / 256,
            link % 256,
            router / 256,
            router % 256
        )
    }

    pub fn write(&self) -> Result<Written> {
        let folder = tempfile::tempdir()?;
        Ok(Written { topology: self.write_into(folder.path())?, folder })
    }

    pub fn write_into(&self, folder: &Path) -> Result<PathBuf> {
        let (mut nodes, mut links) = (String::new(), String::new());
        for (router, tables) in self.configs.iter().enumerate() {
            let id = Self::id(router);
            let mut addresses = format!("lo.addresses = ['{id}/32']\n");
            addresses.extend(self.links_of(router).map(|link| {
                format!("e{link}.addresses = ['{}/24']\n", self.address(link, router))
            }));
            let mut binds = format!("r{router}.toml:/etc/routerd/routerd.toml");
            if let Some(flows) = &self.flows[router] {
                fs::write(folder.join(format!("r{router}.flows")), flows)?;
                binds += &format!(", r{router}.flows:/etc/routerd/flows.txt");
            }
            nodes += &format!("    r{router}: {{ binds: [{binds}] }}\n");
            for (_, numbers) in self.lans.iter().filter(|(owner, _)| *owner == router) {
                addresses += &format!("lan.addresses = ['{numbers}.1/24']\n");
                nodes += &format!(
                    "    h{router}: {{ exec: [ip address add {numbers}.10/24 dev eth1, ip route add default via {numbers}.1] }}\n"
                );
                links += &format!("    - endpoints: ['r{router}:lan', 'h{router}:eth1']\n");
            }
            fs::write(
                folder.join(format!("r{router}.toml")),
                format!("router-id = '{id}'\n{tables}\n[interface]\n{addresses}"),
            )?;
        }
        let mut shared = String::new();
        for (link, members) in self.links.iter().enumerate() {
            let end = |router: usize| {
                format!(
                    "{{ node: r{router}, interface: e{link}, mac: '{}' }}",
                    Self::mac(link, router)
                )
            };
            let pairs = match members[..] {
                [one, other] => vec![(end(one), end(other))],
                _ => {
                    nodes += &format!("    lan{link}: {{ kind: bridge }}\n");
                    members
                        .iter()
                        .map(|&it| (end(it), format!("{{ node: lan{link}, interface: p{it} }}")))
                        .collect()
                }
            };
            shared.extend(pairs.iter().map(|(one, other)| {
                format!("    - {{ type: veth, endpoints: [{one}, {other}] }}\n")
            }));
        }
        let topology = folder.join("sketch.clab.yml");
        fs::write(
            &topology,
            format!("name: sketch\ntopology:\n  nodes:\n{nodes}  links:\n{shared}{links}"),
        )?;
        Ok(topology)
    }
}
