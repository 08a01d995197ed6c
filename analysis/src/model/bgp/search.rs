//! The stable states among the stances that narrowing has left.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::Selections;
use super::contest::{Contest, Heard, Stance};
use super::narrow::Prospect;
use crate::remark::{Remark, list};

const MAX_STATES: usize = 16;
/// In stances tried, for one destination.
const MAX_WORK: usize = 100_000;
const SEEDS: u64 = 8;
const MAX_SWEEPS: usize = 100;

pub(super) struct Outcome<'n> {
    pub states: Vec<Selections<'n>>,
    /// With no stable state, some that follow each other for ever.
    pub cycle: Vec<Selections<'n>>,
    pub needed_search: bool,
    pub doubt: Option<Remark>,
}

/// By router; `None` while it is undecided.
type Stances<'n> = Vec<Option<Stance<'n>>>;

impl<'n> Contest<'_, 'n> {
    /// Each router must have one rival.
    pub fn settle(&self) -> Outcome<'n> {
        let field = self.narrow();
        let is_open =
            |router: &usize| field[*router].stances.len() > 1 || !field[*router].is_listed();
        let open = Vec::from_iter(self.model.routers().filter(is_open));
        let mut stances: Stances<'n> = field.iter().map(|it| it.stances.first().cloned()).collect();
        let (mut stable, mut work) = (Vec::new(), 0);
        let mut undecided = stances.clone();
        open.iter().for_each(|&router| undecided[router] = None);
        self.enumerate(&field, &open, &mut undecided, &mut stable, &mut work);
        let is_complete = work < MAX_WORK && field.iter().all(Prospect::is_listed);
        let mut cycle = Vec::new();
        for seed in (0..SEEDS).filter(|_| !is_complete) {
            let mut order = open.clone();
            order.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
            if let [only] = &self.play(stances.clone(), &order)[..] {
                stable.push(only.clone());
            }
        }
        if stable.is_empty() {
            open.iter().for_each(|&router| stances[router] = Some(Stance::Silent));
            cycle = self.play(stances, &open);
        }
        let mut states: Vec<Selections<'n>> = Vec::new();
        for state in stable.iter().map(|it| self.state(it)) {
            states.extend((!states.contains(&state)).then_some(state));
        }
        let doubt = (!is_complete && states.len() < 2).then(|| {
            let routers = list(self.model.network.names(open.iter().copied()));
            Remark::new(format!("the search for BGP's stable states gave up among {routers}"))
                .help("a local preference that favours longer paths is the usual cause")
        });
        let cycle = cycle.iter().map(|it| self.state(it)).collect();
        Outcome { states, cycle, needed_search: !open.is_empty(), doubt }
    }

    /// `None` while a neighbour is undecided.
    fn heard(&self, stances: &Stances<'n>, router: usize) -> Option<Vec<Heard>> {
        let each = self.mesh.inbound[router].iter().map(|&number| {
            Some(self.hear(number, stances[self.mesh.sessions[number].from].as_ref()?))
        });
        Some(each.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// The stance that a router would change to.
    fn wish(&self, stances: &Stances<'n>, router: usize) -> Option<Stance<'n>> {
        let (own, chosen) =
            (stances[router].as_ref()?, self.choose(router, &self.heard(stances, router)?));
        let fitting = self.stances(router, chosen.first());
        fitting.first().cloned().filter(|_| !fitting.contains(own))
    }

    fn enumerate(
        &self,
        field: &[Prospect<'n>],
        open: &[usize],
        stances: &mut Stances<'n>,
        stable: &mut Vec<Stances<'n>>,
        work: &mut usize,
    ) {
        let Some((&router, rest)) = open.split_first() else { return stable.push(stances.clone()) };
        for stance in &field[router].stances {
            *work += 1 + self.mesh.outbound[router].len();
            if *work >= MAX_WORK || stable.len() >= MAX_STATES {
                break;
            }
            stances[router] = Some(stance.clone());
            let listeners = self.mesh.outbound[router].iter().map(|&it| self.mesh.sessions[it].to);
            if listeners.chain([router]).all(|it| self.is_content(stances, it)) {
                self.enumerate(field, rest, stances, stable, work);
            }
        }
        stances[router] = None;
    }

    /// False once the stances decided so far contradict a router's own.
    fn is_content(&self, stances: &Stances<'n>, router: usize) -> bool {
        let is_supported = match &stances[router] {
            Some(Stance::Relay(heard)) => {
                let theirs = stances[self.mesh.sessions[heard.session].from].as_ref();
                theirs.is_none_or(|it| self.hear(heard.session, it).as_ref() == Some(heard))
            }
            _ => true,
        };
        is_supported && self.wish(stances, router).is_none()
    }

    /// Lets routers react in turn until a state comes round again, and returns the states of that round.
    fn play(&self, mut stances: Stances<'n>, order: &[usize]) -> Vec<Stances<'n>> {
        let (mut history, mut sweeps): (Vec<Stances<'n>>, Vec<(Stances<'n>, usize)>) =
            Default::default();
        let first = loop {
            let repeated =
                sweeps.iter().find(|(earlier, _)| *earlier == stances).map(|(_, place)| *place);
            if repeated.is_some() || sweeps.len() == MAX_SWEEPS {
                break repeated.unwrap_or(history.len().saturating_sub(MAX_STATES));
            }
            sweeps.push((stances.clone(), history.len()));
            for &router in order {
                if let Some(wish) = self.wish(&stances, router) {
                    stances[router] = Some(wish);
                    history.push(stances.clone());
                }
            }
        };
        if first == history.len() { vec![stances] } else { history.split_off(first) }
    }

    fn state(&self, stances: &Stances<'n>) -> Selections<'n> {
        let selection = |router: usize| {
            let is_shadowed = self.model.bgp_on(router)?.rules.config.emulate.is_some()
                && matches!(stances[router], Some(Stance::Originate(..)));
            self.selection(router, &self.choose(router, &self.heard(stances, router)?))
                .filter(|_| !is_shadowed)
        };
        self.model.routers().map(|router| Vec::from_iter(selection(router))).collect()
    }
}
