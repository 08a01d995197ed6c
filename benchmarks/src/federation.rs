//! A policy over N destinations, M sources and P ports, as a pipeline and as one flat table.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Result, anyhow};
use routerd_config::sfp::{Packet, Program, Region, number_of};
use routerd_sfp::Policy;

use crate::Settings;
use crate::report::{Bound, Comparison};

const UDP: u128 = 17;

/// No two of them touch, so none can share a row.
fn address(network: u8, number: u16) -> std::net::IpAddr {
    let [high, low] = number.to_be_bytes();
    [network, high, low, 1].into()
}

fn port(number: u16) -> u16 {
    1000 + 2 * number
}

/// Each of the three has a class, and all three classes together choose the way out.
fn program(size: u16) -> String {
    let table = |key: &dyn Fn(u16) -> String| {
        String::from_iter((0..size).map(|n| format!(" {} -> {}\n", key(n), n % 5)))
    };
    let [to, from] = [10, 20].map(|network| table(&|n| address(network, n).to_string()));
    let ports = table(&|n| port(n).to_string());
    format!(
        "table to\n{to}table from\n{from}table service\n{ports}policy\n return output((to[dst] + from[src] + service[dst_port]) % 5)"
    )
}

fn compile(size: u16) -> Result<Policy> {
    let program =
        Program::parse("policy".as_ref(), &program(size)).map_err(|it| anyhow!("{it}"))?;
    Policy::compile(program.into(), 0).map_err(|it| anyhow!(it.why))
}

/// A row for each combination, but one default for all that have the commonest outcome.
fn flat_rows(policy: &Policy, size: u16) -> usize {
    let mut counts = BTreeMap::<_, usize>::new();
    for (to, from) in (0..size).flat_map(|to| (0..size).map(move |from| (to, from))) {
        let [dst, src] = [address(10, to), address(20, from)].map(number_of);
        for service in 0..size {
            *counts
                .entry(policy.interpret(&Packet([dst, src, UDP, 0, port(service).into(), 0])))
                .or_default() += 1;
        }
    }
    1 + counts.values().sum::<usize>() - counts.values().max().unwrap_or(&0)
}

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    let (mut rows, mut all) = (Vec::new(), Vec::new());
    for size in [20, 200] {
        let policy = compile(size)?;
        let flows = policy.flows_alone().map_err(|_| anyhow!("there are too many flows"))?;
        let answer = policy.answer_alone("b", &Region::default()).map_err(|it| anyhow!("{it}"))?;
        let sizes = [
            ("flat", flat_rows(&policy, size)),
            ("pipeline", policy.pipeline().rule_count()),
            ("flows", flows.len()),
            ("answer", answer.size()),
        ];
        rows.extend(sizes.map(|(name, count)| (format!("{name}, {size} of each"), count as f64)));
    }
    let rows = rows.iter().map(|(name, count)| (name.as_str(), vec![*count])).collect();
    all.push(
        Comparison::of("A policy over destinations, sources and ports", "rows", rows)
            .with_target("pipeline, 200 of each", Some("pipeline, 20 of each"), Bound::AtMost(10.0))
            .with_target("answer, 200 of each", Some("answer, 20 of each"), Bound::AtMost(10.0))
            .with_note("The flows are the pipeline in OpenFlow's terms, and the answer is what a peer hears of all packets."),
    );
    let time = |size| {
        let start = Instant::now();
        compile(size)?.answer_alone("b", &Region::default()).map_err(|it| anyhow!("{it}"))?;
        Ok(start.elapsed().as_secs_f64() * 1e3)
    };
    all.push(Comparison::measure(
        "Compiling that policy and answering for all packets",
        "ms",
        settings.rounds,
        &mut [
            ("routerd, 1,000 of each", &mut || time(1000)),
            ("routerd, 10,000 of each", &mut || time(10_000)),
        ],
    )?);
    Ok(all)
}
