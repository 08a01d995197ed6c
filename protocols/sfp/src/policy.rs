//! A compiled program, and the answers that it gives in the packet space.

use std::fmt::Write;
use std::sync::Arc;

use routerd_config::sfp::{FIRST_NAME, Packet, Program, Region, Value};
use routerd_flows::space::{Map, TooComplex};

use crate::compile::compile;
use crate::interpreter::interpret;
use crate::knowledge::Knowledge;
use crate::network::Network;
use crate::pipeline::{Next, Variables};
use crate::work::Work;
use crate::{Answer, Label, Outcome, Pipeline, Refusal, TooLarge};

pub struct Policy {
    pub(crate) network: Network,
    pub(crate) pipeline: Pipeline,
}

/// A peer, and what it may ask.
pub(crate) struct Asker<'a> {
    pub domain: &'a str,
    pub may_ask: &'a [Region],
}

impl Policy {
    /// For one of the program's switches.
    pub fn compile(program: Arc<Program>, switch: usize) -> Result<Self, TooLarge> {
        let network = Network::new(program, switch);
        let policy = Self { pipeline: compile(&network)?, network };
        policy.check_variables().map(|()| policy)
    }

    pub fn pipeline(&self) -> &Pipeline {
        &self.pipeline
    }

    /// By the program itself, not by the pipeline.
    pub fn interpret(&self, packet: &Packet) -> Outcome {
        interpret(&self.network, packet)
    }

    /// The pipeline, less the rules that no packet of a region meets.
    pub fn reduce(&self, question: &Region) -> Result<Pipeline, TooComplex> {
        let mut work = Work::new();
        let [real, asked] = [work.real_packets(), work.region(question, 1)];
        let packets = work.space.within(real, asked);
        let reduced = self.pipeline.pass(&mut work, packets, question, true).reduced;
        work.space.check().map(|()| reduced)
    }

    /// What it would tell a peer that may ask anything, while it has no routes and no peers.
    pub fn answer_alone(&self, domain: &str, question: &Region) -> Result<Answer, Refusal> {
        let knowledge = Knowledge { domain, heard: Default::default(), routes: &Answer::default() };
        self.answer(&knowledge, &Asker { domain: "", may_ask: &[Region::default()] }, question)
    }

    pub(crate) fn answer(
        &self,
        knowledge: &Knowledge<'_>,
        asker: &Asker<'_>,
        question: &Region,
    ) -> Result<Answer, Refusal> {
        let mut work = Work::new();
        let [real, asked] = [work.real_packets(), work.region(question, 1)];
        let grants = Vec::from_iter(asker.may_ask.iter().map(|region| work.region(region, 1)));
        let (asked, granted) = (work.space.within(real, asked), work.space.first_of(&grants));
        let packets = work.space.within(asked, granted);
        if packets == Map::NONE {
            return Err(Refusal::Forbidden);
        }
        let passage = self.pipeline.pass(&mut work, packets, question, false);
        let local = work.labels.number(Label::Transmit(Vec::new()));
        let is_local = |number: u32| {
            number > 0
                && matches!(
                    passage.outcomes[number as usize - 1],
                    Outcome::Port(_) | Outcome::Host { .. }
                )
        };
        let mut parts =
            vec![work.relabel(passage.map, |number| if is_local(number) { local } else { 0 })];
        for (number, outcome) in (1..).zip(&passage.outcomes) {
            let onward = match outcome {
                Outcome::Route => work.load(knowledge.routes, Label::clone),
                Outcome::Peers { exits, .. } => self.best_among(&mut work, knowledge, exits),
                Outcome::Drop | Outcome::Port(_) | Outcome::Host { .. } => continue,
            };
            let its = work.relabel(passage.map, |it| u32::from(it == number));
            parts.push(work.space.within(its, onward));
        }
        let (paths, Work { space, labels }) = (work.space.first_of(&parts), &mut work);
        let transmitted = space.combine(paths, Map::NONE, |number, _| match labels.get(number) {
            Label::Transmit(path) if path.iter().all(|it| it != asker.domain) => {
                labels.number(Label::Transmit([&[knowledge.domain.to_owned()], &path[..]].concat()))
            }
            _ => 0,
        });
        let secret = labels.number(Label::Withheld);
        let withheld = space.combine(
            asked,
            packets,
            |asked, granted| if asked > granted { secret } else { 0 },
        );
        let whole = space.first_of(&[transmitted, withheld]);
        Ok(work.save(whole)?)
    }

    pub(crate) fn best_among(
        &self,
        work: &mut Work,
        knowledge: &Knowledge<'_>,
        exits: &[usize],
    ) -> Map {
        knowledge.best(work, |peer| exits.iter().any(|&exit| self.network.name_of(exit) == peer))
    }

    /// A line for each rule of this policy's pipeline, or of what [`Self::reduce`] has left of it.
    pub fn describe(&self, pipeline: &Pipeline) -> Vec<String> {
        let show = |variables: &Variables, sign| {
            String::from_iter(
                variables
                    .iter()
                    .map(|(variable, &value)| format!(" v{variable}{sign}{}", self.show(value))),
            )
        };
        let mut lines = Vec::new();
        for (number, table) in (1..).zip(&pipeline.tables) {
            for rule in &table.rules {
                let mut line = format!(
                    "table {number}: {}{} ->{}",
                    rule.region,
                    show(&rule.needs, "="),
                    show(&rule.action.sets, ":=")
                );
                _ = match &rule.action.next {
                    Next::Table(next) => write!(line, " table {}", next + 1),
                    Next::Done(outcome) => write!(line, " {}", self.show_outcome(outcome)),
                };
                lines.push(line);
            }
        }
        lines
    }

    fn show(&self, value: Value) -> String {
        match value {
            None => "none".into(),
            Some(name @ FIRST_NAME..) => self.network.program.name(name).into(),
            Some(number) => number.to_string(),
        }
    }

    fn show_outcome(&self, outcome: &Outcome) -> String {
        let (action, exits, class) = match outcome {
            Outcome::Drop => return "drop".into(),
            Outcome::Route => return "route".into(),
            Outcome::Port(port) => return format!("output({port})"),
            Outcome::Host { exit, class } => ("shortest_path", std::slice::from_ref(exit), class),
            Outcome::Peers { exits, class } => ("federate", &exits[..], class),
        };
        let names = exits.iter().map(|&exit| self.network.name_of(exit).to_owned());
        format!(
            "{action}({})",
            Vec::from_iter(class.map(|_| self.show(*class)).into_iter().chain(names)).join(", ")
        )
    }
}
