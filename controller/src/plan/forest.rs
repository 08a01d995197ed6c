//! Finds what each write must wait for, so that no order of the writes makes a loop.
//!
//! The paper's procedure gives a write one parent: the one whose old rule was the last to stand in its
//! way. That is not enough when two old rules do and neither waits for the other. So here that procedure
//! only puts the writes in an order, and each then gets as parents those earlier ones, and only those,
//! without which some order that the DAG allows has a loop.

use std::collections::BTreeSet;

use routerd_analysis::graph;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use crate::dag::{Plan, Step};

/// Steps that one search may take. Beyond them, a write waits for all that might matter.
const BUDGET: usize = 20_000;
/// The search recurses, and no packet lives this long.
const MAX_PATH: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Tree,
    Minimal,
}

pub(super) struct Task {
    pub step: Step,
    pub purpose: &'static str,
    /// What it waits for in any case.
    pub after: Vec<usize>,
}

/// Where the packets of one class go.
pub(super) struct Graph(pub Vec<Spot>);

pub(super) struct Spot {
    /// Before and after the task that decides it.
    pub next: [SmallVec<[usize; 1]>; 2],
    pub decider: Option<usize>,
}

/// Any one of these tasks.
type Parent = SmallVec<[usize; 2]>;

/// The error is the tasks that wait for each other.
pub(super) fn arrange(tasks: &[Task], graphs: &[Graph], shape: Shape) -> Result<Plan, Vec<usize>> {
    let mut forest = Forest {
        tasks,
        decided: vec![Vec::new(); tasks.len()],
        places: vec![usize::MAX; tasks.len()],
        parents: vec![Vec::new(); tasks.len()],
    };
    for graph in graphs {
        for (number, spot) in graph.0.iter().enumerate() {
            spot.decider.into_iter().for_each(|task| forest.decided[task].push((graph, number)));
        }
    }
    let (mut plan, mut nodes) = (Plan::default(), vec![0; tasks.len()]);
    for task in forest.order(shape)? {
        forest.parents[task] = match shape {
            Shape::Tree => {
                forest.downstream(task).into_iter().map(|parent| smallvec![parent]).collect()
            }
            Shape::Minimal => forest.fewest_parents(task),
        };
        let node_of = |parent: &Parent| match parent[..] {
            [only] => nodes[only],
            _ => plan.add("", Step::Or, parent.iter().map(|&it| nodes[it])),
        };
        let parents: Vec<usize> = forest.parents[task].iter().map(node_of).collect();
        let Task { step, purpose, after } = &tasks[task];
        nodes[task] =
            plan.add(purpose, step.clone(), after.iter().map(|&it| nodes[it]).chain(parents));
    }
    Ok(plan)
}

struct Forest<'a> {
    tasks: &'a [Task],
    /// The spots that each task decides.
    decided: Vec<Vec<(&'a Graph, usize)>>,
    /// Each task's place in an order without loops.
    places: Vec<usize>,
    parents: Vec<Vec<Parent>>,
}

impl Forest<'_> {
    /// Round by round, takes the tasks that are safe whichever others of their round are done.
    fn order(&mut self, shape: Shape) -> Result<Vec<usize>, Vec<usize>> {
        let (mut order, mut left) = (Vec::new(), Vec::from_iter(0..self.tasks.len()));
        while !left.is_empty() {
            let round = order.len();
            left.retain(|&task| {
                let is_done = |other: &usize| self.places[*other] < round;
                let is_safe = self.tasks[task].after.iter().all(is_done)
                    && match shape {
                        Shape::Tree => self.downstream(task).iter().all(is_done),
                        Shape::Minimal => !self.may_loop(task, round),
                    };
                if is_safe {
                    self.places[task] = order.len();
                    order.push(task);
                }
                !is_safe
            });
            if order.len() == round {
                return Err(self.in_circles(left));
            }
        }
        Ok(order)
    }

    /// Those of the stuck tasks that do not merely wait for others.
    fn in_circles(&self, stuck: Vec<usize>) -> Vec<usize> {
        let waits_for = |task: usize| {
            let others = self.tasks[task].after.iter().copied().chain(self.downstream(task));
            Vec::from_iter(others.filter(|&other| self.places[other] == usize::MAX))
        };
        let circles = graph::cycles(self.tasks.len(), stuck.iter().copied(), waits_for).concat();
        if circles.is_empty() { stuck } else { circles }
    }

    /// Tasks placed before `round` are done, those since may be, and the rest are not.
    fn may_loop(&self, task: usize, round: usize) -> bool {
        self.decided[task].iter().any(|&(graph, start)| {
            let mut is_closed = false;
            walk(graph, start, |number, spot| {
                is_closed |= number == start;
                match spot.decider.map(|other| (other, self.places[other])) {
                    Some((other, place)) if other == task || place < round => [false, true],
                    Some((_, usize::MAX)) | None => [true, false],
                    Some(_) => [true, true],
                }
            });
            is_closed
        })
    }

    /// The nearest other tasks on its new paths.
    fn downstream(&self, task: usize) -> BTreeSet<usize> {
        let mut nearest = BTreeSet::new();
        for &(graph, start) in &self.decided[task] {
            walk(graph, start, |_, spot| {
                let other = spot.decider.filter(|&other| other != task);
                nearest.extend(other);
                [false, other.is_none()]
            });
        }
        nearest
    }

    fn fewest_parents(&self, task: usize) -> Vec<Parent> {
        let is_safe = |parents: &[usize]| matches!(self.find_loop(task, parents), Ok(None));
        let mut parents = Vec::new();
        loop {
            let culprit = match self.find_loop(task, &parents) {
                Ok(None) => break,
                Ok(Some(undone)) => undone.into_iter().min_by_key(|&other| self.places[other]),
                Err(OutOfSteps) => None,
            };
            let Some(culprit) = culprit else { return self.all_that_matter(task) };
            parents.push(culprit);
        }
        // Drops a parent, or waits for that one's own parents instead, until neither is safe.
        let mut place = 0;
        while let Some(&parent) = parents.get(place) {
            let others = [&parents[..place], &parents[place + 1..]].concat();
            let above = self.parents[parent]
                .iter()
                .map(|parent| parent[0])
                .chain(self.tasks[parent].after.iter().copied());
            let raised =
                Vec::from_iter(others.iter().copied().chain(above).collect::<BTreeSet<_>>());
            match [others, raised].into_iter().find(|fewer| is_safe(fewer)) {
                Some(fewer) => (parents, place) = (fewer, 0),
                None => place += 1,
            }
        }
        let mut parents: Vec<Parent> =
            parents.into_iter().map(|parent| smallvec![parent]).collect();
        if let [only] = &mut parents[..]
            && let Ok(Some(undone)) = self.find_loop(task, &[])
        {
            let first = only[0];
            // One that comes only after the first would never be the sooner.
            only.extend(undone.into_iter().filter(|&other| {
                self.is_feasible(&[other], &[first])
                    && self.is_feasible(&[first], &[other])
                    && is_safe(&[other])
            }));
        }
        parents
    }

    fn all_that_matter(&self, task: usize) -> Vec<Parent> {
        let mut earlier = BTreeSet::new();
        for &(graph, start) in &self.decided[task] {
            walk(graph, start, |_, spot| {
                earlier
                    .extend(spot.decider.filter(|&other| self.places[other] < self.places[task]));
                [true, true]
            });
        }
        earlier.into_iter().map(|parent| smallvec![parent]).collect()
    }

    /// Looks for a state that the DAG would allow, were these the task's parents, in which one of its
    /// new ways is in a loop. Returns the earlier tasks whose old ways are in that loop. A loop with
    /// a later task's new way in it is that one's concern.
    fn find_loop(&self, task: usize, parents: &[usize]) -> Result<Option<Vec<usize>>, OutOfSteps> {
        let done = parents.iter().chain(&self.tasks[task].after).copied().collect();
        let mut search = Search {
            forest: self,
            task,
            done,
            undone: Vec::new(),
            path: FxHashSet::default(),
            steps: 0,
        };
        for &(graph, start) in &self.decided[task] {
            if search.leave(graph, start, start, 1)? {
                return Ok(Some(search.undone));
            }
        }
        Ok(None)
    }

    /// Whether the DAG lets all of some tasks be done while none of some others is.
    fn is_feasible(&self, done: &[usize], undone: &[usize]) -> bool {
        let Some(first) = undone.iter().map(|&task| self.places[task]).min() else { return true };
        let mut known: FxHashMap<usize, bool> = undone.iter().map(|&task| (task, false)).collect();
        let mut open = done.to_vec();
        while let Some(&task) = open.last() {
            let fixed = self.tasks[task].after.iter().map(std::slice::from_ref);
            let parents = fixed.chain(self.parents[task].iter().map(|parent| &parent[..]));
            let is_possible = |other: &usize| {
                if self.places[*other] < first { Some(true) } else { known.get(other).copied() }
            };
            let size = open.len();
            if is_possible(&task).is_none() {
                open.extend(
                    parents.clone().flatten().filter(|&other| is_possible(other).is_none()),
                );
            }
            if open.len() == size {
                let outcome = is_possible(&task).unwrap_or_else(|| {
                    parents.clone().all(|any| any.iter().any(|it| is_possible(it) == Some(true)))
                });
                known.insert(task, outcome);
                open.pop();
            }
        }
        done.iter().all(|task| known[task])
    }
}

/// Visits what a spot's new ways lead to, each once. `visit` says whether to go on by the old and the new ways.
pub(super) fn walk(graph: &Graph, start: usize, mut visit: impl FnMut(usize, &Spot) -> [bool; 2]) {
    let (mut open, mut seen) = (graph.0[start].next[1].to_vec(), FxHashSet::default());
    while let Some(number) = open.pop() {
        if seen.insert(number) {
            let spot = &graph.0[number];
            let sides = spot.next.iter().zip(visit(number, spot));
            open.extend(sides.filter(|(_, is_taken)| *is_taken).flat_map(|(next, _)| next));
        }
    }
}

struct OutOfSteps;

/// A walk that decides, at each spot that changes, whether its task is done.
struct Search<'a> {
    forest: &'a Forest<'a>,
    task: usize,
    done: Vec<usize>,
    undone: Vec<usize>,
    path: FxHashSet<usize>,
    steps: usize,
}

impl Search<'_> {
    /// Whether the old (0) or the new (1) ways of a spot can lead back to `start`.
    fn leave(
        &mut self,
        graph: &Graph,
        start: usize,
        number: usize,
        side: usize,
    ) -> Result<bool, OutOfSteps> {
        for &next in &graph.0[number].next[side] {
            self.steps += 1;
            if self.steps > BUDGET || self.path.len() > MAX_PATH {
                return Err(OutOfSteps);
            } else if next == start {
                if self.forest.is_feasible(&self.done, &self.undone) {
                    return Ok(true);
                }
            } else if self.path.insert(next) {
                if self.enter(graph, start, next)? {
                    return Ok(true);
                }
                self.path.remove(&next);
            }
        }
        Ok(false)
    }

    fn enter(&mut self, graph: &Graph, start: usize, number: usize) -> Result<bool, OutOfSteps> {
        let places = &self.forest.places;
        let other = match graph.0[number].decider {
            Some(other) if other == self.task || self.done.contains(&other) => {
                return self.leave(graph, start, number, 1);
            }
            Some(other) if places[other] < places[self.task] && !self.undone.contains(&other) => {
                other
            }
            _ => return self.leave(graph, start, number, 0),
        };
        self.undone.push(other);
        if self.leave(graph, start, number, 0)? {
            return Ok(true);
        }
        self.done.extend(self.undone.pop());
        if self.leave(graph, start, number, 1)? {
            return Ok(true);
        }
        self.done.pop();
        Ok(false)
    }
}
