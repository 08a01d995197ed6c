//! `routerd check`: what can go wrong in a network, why, and what would mend it.

mod anomaly;
mod bgp;
mod explain;
mod failures;
mod fix;
mod guidelines;
mod mistakes;
mod replay;
mod survey;
mod theorems;
mod wheel;

use std::fmt;

use ipnet::IpNet;
use routerd_config::Problem;
use serde::Serialize;

pub(crate) use self::anomaly::Inspector;
use self::anomaly::Observed;
use self::mistakes::mistakes;
use self::survey::Survey;
use self::theorems::Theorems;
use crate::model::{Model, Scenario};
use crate::network::Network;
use crate::remark::{self, Remark};

/// More findings than this are only counted.
const MAX_FINDINGS: usize = 1000;
/// Of link failures to try.
pub const MAX_FAILURE_SETS: u64 = 10_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Every set of up to this many links is failed in turn.
    pub failures: usize,
    /// For the order of messages in replays.
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Safe,
    Unsafe,
    Undecided,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Oscillation,
    OrderDependence,
    Loop,
    Blackhole,
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub verdict: Verdict,
    pub network: String,
    pub routers: usize,
    pub prefixes: usize,
    /// How many sets of failed links were covered.
    pub failure_sets: u64,
    pub findings: Vec<Finding>,
    pub findings_omitted: usize,
    /// Settings that contradict each other.
    pub mistakes: Vec<Remark>,
    /// What keeps "safe" from being proved.
    pub undecided: Vec<Remark>,
    pub warnings: Vec<Remark>,
    pub planes: Vec<Plane>,
    pub theorems_allow: Allowed,
    pub guidelines: Vec<Guideline>,
    pub proofs: Proofs,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub kind: Kind,
    pub prefix: IpNet,
    /// All that fare alike, `prefix` first.
    pub prefixes: Vec<IpNet>,
    /// Those that change their route, those round the loop, or those that drop the packets.
    pub routers: Vec<String>,
    pub failed_links: Vec<String>,
    /// How many other sets of failed links bring it about.
    pub other_failure_sets: usize,
    pub summary: String,
    pub cause: Vec<String>,
    #[serde(serialize_with = "remark::places")]
    pub places: Vec<Problem>,
    /// The planes that carry the prefix.
    pub planes: Vec<Plane>,
    pub theorems_allow: Allowed,
    /// The steps of an oscillation, the stable states, or the one with the loop or the blackhole.
    pub states: Vec<Vec<Choice>>,
    pub replay: Replay,
    pub fix: Option<Fix>,
}

/// What one router does with a destination.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Choice {
    pub router: String,
    pub source: Option<String>,
    /// The routers that it sends to.
    pub next: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Replay {
    /// The routers' own code did the same on virtual time.
    Confirmed,
    /// The network is too large, or there were too many findings.
    Skipped,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fix {
    pub summary: String,
    /// Whether the network is then safe. Otherwise it has this finding less, and no new one.
    pub makes_safe: bool,
    pub edits: Vec<Edit>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Edit {
    pub router: String,
    pub file: String,
    /// To be taken out of the file, and to be put in, in its syntax.
    pub remove: String,
    pub add: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Plane {
    pub name: String,
    pub routers: Vec<String>,
    pub fib_aware: bool,
    pub preemptive: bool,
}

/// What the classes of some planes leave possible, if nothing is redistributed between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Allowed {
    pub blackholes: bool,
    pub loops: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Guideline {
    pub name: &'static str,
    pub rule: &'static str,
    pub met: bool,
    /// An instance of its being broken.
    pub broken_by: Option<String>,
}

/// How many prefixes' stable states are known by each means.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Proofs {
    /// Safe by the classes of their planes, whatever links fail.
    pub theorems: usize,
    /// Their planes settle one after another, whatever the order of messages.
    pub induction: usize,
    pub search: usize,
}

/// How many sets of failed links `check` would try, or `None` if more than [`MAX_FAILURE_SETS`].
pub fn failure_sets(network: &Network, failures: usize) -> Option<u64> {
    let (links, mut sets, mut total) = (network.cables.len() as u64, 1, 0);
    for size in 1..=links.min(failures as u64) {
        sets = sets * (links + 1 - size) / size;
        total = Some(total + sets).filter(|&total| total <= MAX_FAILURE_SETS)?;
    }
    Some(total)
}

/// `advance` is called once for each set of failed links, from any thread.
pub fn check(network: &Network, options: Options, advance: &(dyn Fn() + Sync)) -> Report {
    let model = Model::of(network);
    let planes = theorems::planes(&model, |_| true, |_, _| true);
    let mut report = Report {
        verdict: Verdict::Undecided,
        network: network.name().to_owned(),
        routers: network.routers.len(),
        prefixes: model.destinations.all.iter().map(|it| it.prefixes().count()).sum(),
        failure_sets: 0,
        findings: Vec::new(),
        findings_omitted: 0,
        mistakes: mistakes::mistakes(&model),
        undecided: network
            .unmodelled
            .iter()
            .cloned()
            .chain(mistakes::unknown_flows(network))
            .collect(),
        warnings: mistakes::warnings(&model),
        theorems_allow: theorems::allowed(&planes, network.routers.len()),
        planes,
        guidelines: Vec::new(),
        proofs: Proofs::default(),
    };
    // Without the routes of a node that is not modelled, any finding could be false.
    if !report.undecided.is_empty() {
        return report;
    }
    let mut advice = guidelines::Advice::new(&model);
    let survey = Survey::of(&model, options.failures, advance, |it| advice.consider(it));
    (report.guidelines, report.proofs, report.failure_sets) =
        (advice.conclude(), survey.proofs, survey.failure_sets);
    report.undecided.extend(survey.doubts.iter().cloned());
    report.undecided.extend(bgp::strangers(&model));
    report.warnings.extend(bgp::warnings(&model));
    report.warnings.extend(survey.warnings.iter().cloned());
    let groups = survey.groups(&model);
    report.findings_omitted = groups.len().saturating_sub(MAX_FINDINGS);
    let (mut scenario, mut replayer) =
        (Scenario::new(&model), replay::Replayer::new(&model, options.seed));
    let mut mender = fix::Mender::new(&model, &survey, options.failures);
    for group in groups.iter().take(MAX_FINDINGS) {
        if scenario.failed != group.anomaly.failed {
            scenario.fail(&group.anomaly.failed);
        }
        let mut finding = explain::explain(&mut scenario, group);
        let is_doubted = scenario.solve(group.anomaly.destination).doubt.is_some();
        match replayer.replay(&mut scenario, &group.anomaly) {
            Some(Replay::Skipped) | None if is_doubted => continue,
            Some(replay) => finding.replay = replay,
            None => {
                let message =
                    format!("the model finds that {}, but no replay showed it", finding.summary);
                report.undecided.push(Remark { message, places: finding.places, help: None });
                continue;
            }
        }
        finding.fix = mender.mend(&mut scenario, group);
        report.findings.push(finding);
    }
    if report.findings.is_empty() && report.undecided.is_empty() {
        let restless = survey.searched.iter().find(|&&index| !replayer.converges(index));
        report.undecided.extend(restless.map(|&index| {
            let prefix = model.destinations.all[index].prefix;
            Remark::new(format!("{prefix} has one stable state, but a replay did not reach it"))
        }));
    }
    report.verdict = match () {
        () if !report.findings.is_empty() || !report.mistakes.is_empty() => Verdict::Unsafe,
        () if report.undecided.is_empty() => Verdict::Safe,
        () => Verdict::Undecided,
    };
    report
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Safe => "safe",
            Self::Unsafe => "unsafe",
            Self::Undecided => "undecided",
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Oscillation => "oscillation",
            Self::OrderDependence => "order-dependence",
            Self::Loop => "loop",
            Self::Blackhole => "blackhole",
        })
    }
}

impl Plane {
    pub fn class(&self) -> String {
        let [aware, preemptive] = [self.fib_aware, self.preemptive];
        let input = if aware { "FIB-aware" } else { "FIB-unaware" };
        format!("{input}, {}", if preemptive { "preemptive" } else { "non-preemptive" })
    }
}

impl fmt::Display for Allowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = |allowed| if allowed { "allows" } else { "rules out" };
        write!(
            f,
            "Theorem 1 {} blackholes, and Theorem 2 {} loops",
            word(self.blackholes),
            word(self.loops)
        )
    }
}
