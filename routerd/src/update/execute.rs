//! Carries a plan out: each step as soon as its parents are done, whatever other switches are doing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use indicatif::ProgressBar;
use routerd_controller::{News, Plan, Progress, Step};
use tokio::time::{Instant, sleep_until};

use super::switches::{Cause, Setback, Switches};

/// How often a switch is asked for its timed rules.
const POLL: Duration = Duration::from_millis(250);

pub struct Pace<'a> {
    pub settle: Duration,
    /// How long a switch may take to answer.
    pub patience: Duration,
    /// By switch, a delay before each write.
    pub lags: &'a [Duration],
}

/// What has been done, over all attempts.
#[derive(Default)]
pub struct Tally {
    pub writes: usize,
    /// When each switch last acknowledged one.
    pub last_writes: BTreeMap<usize, Instant>,
    /// The longest that old flows were waited for.
    pub longest_expiry: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Write(usize),
    Done(usize),
    Poll(usize),
}

struct Execution<'a> {
    plan: &'a Plan,
    pace: Pace<'a>,
    progress: Progress,
    timers: BinaryHeap<Reverse<(Instant, Due)>>,
    /// By switch and barrier: when that was sent, and the nodes before it.
    barriers: BTreeMap<(usize, u32), (Instant, Vec<usize>)>,
    /// By switch: since when its timed rules are waited for, and by which nodes.
    expiries: BTreeMap<usize, (Instant, Vec<usize>)>,
}

pub async fn execute(
    plan: &Plan,
    switches: &mut Switches,
    pace: Pace<'_>,
    tally: &mut Tally,
    bar: &ProgressBar,
) -> Result<(), Setback> {
    let (timers, barriers, expiries) = Default::default();
    let mut run =
        Execution { plan, pace, progress: Progress::new(plan), timers, barriers, expiries };
    loop {
        run.advance(switches);
        if run.progress.is_done() {
            return Ok(());
        }
        let oldest = run
            .barriers
            .iter()
            .map(|(&(switch, _), (sent, _))| (*sent + run.pace.patience, switch))
            .min();
        if let Some((_, switch)) = oldest.filter(|(limit, _)| *limit <= Instant::now()) {
            return Err(Setback { switch, cause: Cause::Silent });
        }
        let wakes = run
            .timers
            .peek()
            .map(|timer| timer.0.0)
            .into_iter()
            .chain(oldest.map(|(limit, _)| limit));
        tokio::select! {
            news = switches.next() => bar.inc(run.hear(news?, tally)),
            () = sleep_until(wakes.min().unwrap_or_else(|| Instant::now() + POLL)) => {}
        }
    }
}

impl Execution<'_> {
    fn set(&mut self, when: Instant, what: Due) {
        self.timers.push(Reverse((when, what)));
    }

    /// Starts all that can start now, with one barrier for each switch that gets anything.
    fn advance(&mut self, switches: &mut Switches) {
        let (now, mut sent) = (Instant::now(), BTreeMap::<usize, Vec<usize>>::new());
        loop {
            self.progress.take_ready().into_iter().for_each(|node| self.start(now, node));
            let Some(&Reverse((_, due))) = self.timers.peek().filter(|timer| timer.0.0 <= now)
            else {
                break;
            };
            self.timers.pop();
            match due {
                Due::Done(node) => self.progress.finish(node),
                Due::Poll(switch) => {
                    switches.sessions[switch].count_timed();
                    sent.entry(switch).or_default();
                }
                Due::Write(node) => {
                    if let Step::Write { switch, place, rule } = &self.plan.nodes[node].step {
                        switches.sessions[*switch].write(place, rule.as_ref());
                        sent.entry(*switch).or_default().push(node);
                    }
                }
            }
        }
        for (switch, nodes) in sent {
            self.barriers.insert((switch, switches.sessions[switch].barrier()), (now, nodes));
            switches.flush(switch);
        }
    }

    fn start(&mut self, now: Instant, node: usize) {
        match self.plan.nodes[node].step {
            Step::Write { switch, .. } => self.set(now + self.pace.lags[switch], Due::Write(node)),
            Step::Delay(time) => self.set(now + time, Due::Done(node)),
            Step::And | Step::Or => self.set(now, Due::Done(node)),
            Step::Expiry { switch } => {
                if !self.expiries.contains_key(&switch) {
                    self.set(now, Due::Poll(switch));
                }
                self.expiries.entry(switch).or_insert((now, Vec::new())).1.push(node);
            }
        }
    }

    /// Returns how many writes it acknowledges.
    fn hear(&mut self, (switch, news): (usize, News), tally: &mut Tally) -> u64 {
        let now = Instant::now();
        match news {
            News::Barrier(number) => {
                let nodes = self
                    .barriers
                    .remove(&(switch, number))
                    .map(|(_, nodes)| nodes)
                    .unwrap_or_default();
                for &node in &nodes {
                    self.set(now + self.pace.settle, Due::Done(node));
                    tally.last_writes.insert(switch, now);
                }
                tally.writes += nodes.len();
                return nodes.len() as u64;
            }
            News::Timed(0) => {
                if let Some((since, nodes)) = self.expiries.remove(&switch) {
                    tally.longest_expiry = tally.longest_expiry.max(now - since);
                    nodes.into_iter().for_each(|node| self.set(now, Due::Done(node)));
                }
            }
            News::Timed(_) => self.set(now + POLL, Due::Poll(switch)),
            News::Read(_) => {}
        }
        0
    }
}
