//! What holds for any program. `SEEDS=N` tries more of them.

use std::collections::BTreeSet;
use std::ops::Range;

use routerd_config::sfp::Region;
use routerd_sfp::{Answer, Errand, Label, Outcome};

use crate::random::Random;
use crate::rig::Rig;
use crate::switch::{Fate, PORTS, Switch};
use crate::{compile, region};

fn seeds(usual: u64) -> Range<u64> {
    0..std::env::var("SEEDS").map_or(usual, |count| count.parse().unwrap())
}

fn answer(program: &str, question: &Region) -> Answer {
    compile(program)
        .answer_alone("b", question)
        .unwrap_or_else(|why| panic!("{why}: {question}\n{program}"))
}

#[test]
fn the_installed_pipeline_equals_the_interpreter() {
    let mut seen = BTreeSet::new();
    for seed in seeds(150) {
        let mut random = Random::new(seed);
        let text = random.program();
        let policy = compile(&text);
        let switch = Switch::with(&policy);
        for packet in (0..300).map(|_| random.packet()) {
            let expected = match policy.interpret(&packet) {
                Outcome::Route => Fate::Routed,
                Outcome::Port(port @ ..=PORTS) => Fate::Port(port),
                Outcome::Host { exit, class } => {
                    Fate::Port(exit as u32 + 1 + u32::from(exit == 2 && class.is_some()))
                }
                Outcome::Drop | Outcome::Port(_) | Outcome::Peers { .. } => Fate::Dropped,
            };
            assert_eq!(switch.fate(&packet), expected, "seed {seed}, {packet}\n{text}");
            seen.insert(format!("{expected:?}"));
        }
    }
    assert!(seen.len() > 10, "{seen:?}");
}

#[test]
fn an_answer_is_right_inside_the_query_and_silent_outside() {
    let mut counts = [[0; 2]; 2];
    for seed in seeds(150) {
        let mut random = Random::new(seed);
        let (text, question) = (random.program(), region(&random.question()));
        let policy = compile(&text);
        let answer = policy.answer_alone("b", &question).unwrap();
        for packet in (0..300).map(|_| random.packet()) {
            let is_sent =
                matches!(policy.interpret(&packet), Outcome::Port(_) | Outcome::Host { .. });
            let expected = if is_sent && question.contains(&packet) {
                Label::Transmit(vec!["b".into()])
            } else {
                Label::Drop
            };
            assert_eq!(
                *answer.label_for(&packet),
                expected,
                "seed {seed}, {packet} in {question}\n{text}"
            );
            counts[usize::from(is_sent)][usize::from(question.contains(&packet))] += 1;
        }
    }
    assert!(counts.as_flattened().iter().all(|&count| count > 1000), "{counts:?}");
}

/// A region, as the policy language has it.
fn condition(region: &str) -> String {
    let tests = region
        .split(' ')
        .filter_map(|word| word.split_once('='))
        .map(|(header, list)| format!(" and {header} in {{{list}}}"));
    format!("dscp >= 0{}", String::from_iter(tests))
}

/// The second program is written from the first one's answer, and does anything outside the query.
#[test]
fn programs_that_transmit_the_same_packets_of_the_query_give_the_same_bytes() {
    let mut distinct = BTreeSet::new();
    for seed in seeds(100) {
        let mut random = Random::new(seed);
        let (first, asked) = (random.program(), random.question());
        let (question, table) = (region(&asked), answer(&first, &region(&asked)));
        let mut second = format!(
            "{}policy\n if not ({})\n{}",
            random.declarations(),
            condition(&asked),
            random.body(2)
        );
        let rows = table.to_json(&question)["rows"].take();
        if rows.as_array().unwrap().len() > 40 {
            continue;
        }
        for (port, row) in (10..).zip(rows.as_array().unwrap().iter().rev()) {
            second += &format!(
                " if {}\n  return output({port})\n",
                condition(row["packets"].as_str().unwrap())
            );
        }
        assert_eq!(
            answer(&second, &question).to_bytes(),
            table.to_bytes(),
            "seed {seed}, {asked}\n{first}\n{second}"
        );
        distinct.insert(table.to_bytes());
    }
    assert!(distinct.len() as u64 > seeds(100).end.min(100) / 3, "{}", distinct.len());
}

#[test]
fn applied_differences_equal_a_fresh_answer() {
    for seed in seeds(20) {
        let mut random = Random::new(seed);
        let asked = random.question();
        let mut rig =
            Rig::pair(&format!("subscribe = '{asked}'"), "may-ask = 'all'", "policy\n return drop");
        let (question, mut held) = (region(&asked), Answer::default());
        for _ in 0..5 {
            let program = random.program();
            let fresh = answer(&program, &question);
            held = held.patched(&held.difference(&fresh).unwrap(), &question).unwrap();
            assert_eq!(held.to_bytes(), fresh.to_bytes(), "seed {seed}");
            rig.set_policy(1, &program);
            assert_eq!(
                rig.errand(0, &Errand::Show).unwrap()[0]["rows"],
                fresh.to_json(&question)["rows"],
                "seed {seed}"
            );
        }
        assert_eq!(rig.counter(0, "neighbors_lost"), 0);
    }
}
