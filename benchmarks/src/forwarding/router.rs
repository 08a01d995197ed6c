//! A lab of one routerd and its tester.

use std::fs;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use nix::unistd::Pid;
use routerd_lab::{Lab, Node, testing, wait_for};

use super::tester::{self, Run};
use crate::prefixes::list;
use crate::probe::PATIENCE;

const CONFIG: &str = "/etc/routerd/routerd.toml";
const BINDS: &str = "routerd.toml:/etc/routerd/routerd.toml, table:/etc/routerd/table, \
                     even:/etc/routerd/even, odd:/etc/routerd/odd";
/// The tester's range is always routed. A frame that takes a route of the table by mistake is lost.
const LASTING: &str = "router-id = '192.0.2.1'
interface.in.addresses = ['192.0.2.1/25']
interface.out.addresses = ['192.0.2.129/25']
ospf.a.interface.in = { hello = '1s' }
[[static]]
prefix = '198.18.0.0/15'
via = '192.0.2.130'
";
const TABLE: &str = "[[static]]\nprefix-file = 'table'\nvia = '192.0.2.3'
[[static]]\nprefix-file = 'even'\nvia = '192.0.2.130'
[[static]]\nprefix-file = 'odd'\nvia = '192.0.2.131'";

pub struct Router {
    lab: Lab,
    mode: &'static str,
    routes: u64,
}

impl Router {
    /// Returns once the table, and the tester's range in /24s, are in the kernel and the fast path.
    pub fn start(mode: &'static str, table: &[IpNet]) -> Result<Router> {
        let range: Vec<_> = "198.18.0.0/15".parse::<IpNet>()?.subnets(24)?.collect();
        let [even, odd] =
            [0, 1].map(|first| list(&Vec::from_iter(range[first..].iter().copied().step_by(2))));
        let files = [
            ("routerd.toml", &*config(mode, TABLE)),
            ("table", &list(table)),
            ("even", &even),
            ("odd", &odd),
        ];
        let lab = testing::start_lab(crate::routerd_binary()?, &super::topology(BINDS), &files)?;
        let router = Router { lab, mode, routes: (table.len() + range.len()) as u64 };
        router.await_routes(router.routes)?;
        router.node().run("ping -c 1 192.0.2.130 && ping -c 1 192.0.2.131")?;
        if mode != "kernel" {
            router.pin_workers()?;
        }
        Ok(router)
    }

    pub fn circulate(&self, meanwhile: impl FnOnce() -> Result<()> + Send) -> Result<Run> {
        let before = self.kernel_forwarded()?;
        let run = tester::circulate(self.tester(), tester::mac_of(self.node(), "in")?, meanwhile)?;
        let by_kernel = self.kernel_forwarded()? - before;
        ensure!(
            self.mode == "kernel" || by_kernel < run.frames / 1000,
            "the kernel forwarded {by_kernel} frames"
        );
        Ok(run)
    }

    /// Withdraws the table, and loads it again.
    pub fn reload_table(&self) -> Result<()> {
        for (table, routes) in [("", 0), (TABLE, self.routes)] {
            self.node().replace_file(CONFIG, config(self.mode, table))?;
            self.node().reload()?;
            self.await_routes(routes)?;
        }
        Ok(())
    }

    pub fn tester(&self) -> &Node {
        &self.lab["tester"]
    }

    fn node(&self) -> &Node {
        &self.lab["router"]
    }

    /// So many, beside the one that lasts.
    fn await_routes(&self, routes: u64) -> Result<()> {
        wait_for("the table", PATIENCE, || {
            let status = self.node().json("routerd show dataplane --json")?;
            let (kernel, tables) = (&status["kernel"], &status["tables"]);
            // The fast path has the two connected subnets as well.
            let is_loaded = tables["complete"] == true && tables["ipv4_routes"] == routes + 3;
            ensure!(kernel["installed"] == routes + 1, "the kernel has {kernel}");
            ensure!(self.mode == "kernel" || is_loaded, "the fast path has {tables}");
            Ok(())
        })
    }

    /// Left alone, they would move to a core of their own.
    fn pin_workers(&self) -> Result<()> {
        let is_worker = |thread: &Pid| {
            fs::read_to_string(format!("/proc/{thread}/comm"))
                .is_ok_and(|name| name.starts_with("worker"))
        };
        crate::probe::threads_in(self.node())?
            .into_iter()
            .filter(is_worker)
            .try_for_each(tester::pin)
    }

    fn kernel_forwarded(&self) -> Result<u64> {
        let counters =
            self.node().json("nstat --json --ignore --noupdate --zeros IpForwDatagrams")?;
        counters["kernel"]["IpForwDatagrams"].as_u64().context("no forwarding counter")
    }
}

fn config(mode: &str, table: &str) -> String {
    format!("dataplane.mode = '{mode}'\n{LASTING}{table}")
}
