//! Finding a packet's flow among few rules and among many.

use std::hint::black_box;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use routerd_flows::{Classifier, Condition, Field, Flow, FlowId, Key, Match, parse};

use crate::Settings;
use crate::report::{Bound, Comparison, millions_a_second};

const MASKS: u32 = 16;
const PACKETS: u32 = 1 << 16;

/// Spreads consecutive numbers over all values, without repeating one.
fn scatter(number: u32) -> u32 {
    (number + 1).wrapping_mul(0x9e37_79b1)
}

/// A packet that rule `number` takes.
fn frame(number: u32) -> Vec<u8> {
    let header = [8, 0, 0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0];
    let addresses = [scatter(scatter(number)), scatter(number)].map(u32::to_be_bytes);
    [&[2; 12][..], &header, addresses.as_flattened(), &[0, 9, 0, 9, 0, 8, 0, 0]].concat()
}

/// Four lengths of source prefix by four of destination prefix, with priorities mixed among them.
fn rule(number: u32) -> Result<Flow> {
    let key: Key = parse(&frame(number));
    let prefix = |field, shift: u32| {
        let mask = Field::Ipv4Dst.ones() >> shift << shift;
        Condition { field, value: key.get(field) & mask, mask: Some(mask) }
    };
    let conditions = [
        Condition { field: Field::EthType, value: 0x0800, mask: None },
        prefix(Field::Ipv4Src, number % 4 * 4),
        prefix(Field::Ipv4Dst, number % MASKS / 4 * 4),
    ];
    Ok(Flow {
        id: FlowId(number.into()),
        table: 0,
        priority: (scatter(number) >> 16) as u16,
        matches: Match::new(conditions).map_err(|mismatch| anyhow!("{mismatch:?}"))?,
        instructions: Default::default(),
        cookie: 0,
        written: 0,
        traffic: Arc::default(),
    })
}

fn sampler(rules: u32, settings: &Settings) -> Result<impl FnMut() -> Result<f64>> {
    let mut classifier = Classifier::default();
    for number in 0..rules {
        classifier.insert(Arc::new(rule(number)?));
    }
    let frames: Vec<u8> =
        (0..PACKETS).flat_map(|packet| frame((scatter(packet) >> 8) % rules)).collect();
    Ok(move || {
        let mut missed = false;
        let rate = millions_a_second(settings.duration, || {
            for frame in frames.chunks_exact(frames.len() / PACKETS as usize) {
                missed |= black_box(classifier.lookup(&parse(frame))).is_none();
            }
            PACKETS as usize
        });
        ensure!(!missed, "a packet found no rule");
        Ok(1000.0 / rate)
    })
}

pub fn run(settings: &Settings) -> Result<Vec<Comparison>> {
    let (mut few, mut many) = (sampler(10, settings)?, sampler(10_000, settings)?);
    let title = "Parsing a packet and finding its flow, one core";
    let comparison = Comparison::measure(
        title,
        "ns",
        settings.rounds,
        &mut [("routerd, 10 rules", &mut few), ("routerd, 10,000 rules", &mut many)],
    )?;
    Ok(vec![
        comparison
            .with_target("routerd, 10,000 rules", Some("routerd, 10 rules"), Bound::AtMost(3.0))
            .with_note(
                "The 10,000 have 16 masks and the 10 have 10. Each packet matches a random rule.",
            ),
    ])
}
