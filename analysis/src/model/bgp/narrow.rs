//! Rules out the routes that cannot last, until each router has one stance left or no more can go.
//!
//! A router with one stance takes it in the end, whatever the order of messages. Its neighbours are
//! then sure of that route, and never keep one that it beats.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use routerd_config::Attributes;
use routerd_config::bgp::PathTraits;

use super::Selection;
use super::contest::{Contest, Heard, Stance};

/// A dense mesh has too many paths to list. Beyond this many on one session, they are only rumoured.
const MAX_LISTED: usize = 12;

/// Routes of which only this is known.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rumour {
    /// At most.
    preference: Reverse<u32>,
    /// At least.
    length: usize,
}

/// What one router may end with.
#[derive(Clone, Default)]
pub(super) struct Prospect<'n> {
    pub stances: Vec<Stance<'n>>,
    /// The routes of neighbours that have only one stance.
    sure: Vec<Heard>,
    /// Others that those do not rule out.
    unsure: Vec<Heard>,
    /// By session.
    rumours: BTreeMap<usize, Rumour>,
}

impl Prospect<'_> {
    pub fn is_listed(&self) -> bool {
        self.rumours.is_empty()
    }
}

impl Rumour {
    fn of(traits: &PathTraits) -> Self {
        Self { preference: Reverse(traits.local_preference), length: traits.as_path.length() }
    }

    /// One that stands for both.
    fn with(self, other: Self) -> Self {
        Self {
            preference: self.preference.min(other.preference),
            length: self.length.min(other.length),
        }
    }
}

/// News of a router, for its neighbours.
enum News<'n> {
    Stance(Stance<'n>),
    /// With the session that it came by.
    Rumour(usize, Rumour),
}

impl<'n> Contest<'_, 'n> {
    /// By router.
    pub fn narrow(&self) -> Vec<Prospect<'n>> {
        let mut fixed: Vec<Option<Stance<'n>>> = vec![None; self.rivals.len()];
        loop {
            let (field, mut has_grown) = (self.flood(&fixed), false);
            for (router, _) in self.model.bgp_instances() {
                if let (None, [only]) = (&fixed[router], &field[router].stances[..])
                    && (field[router].is_listed() || self.ignores_bgp(router))
                {
                    (fixed[router], has_grown) = (Some(only.clone()), true);
                }
            }
            if !has_grown {
                return field;
            }
        }
    }

    /// Whether its stance is the same whatever it hears.
    fn ignores_bgp(&self, router: usize) -> bool {
        let config = self.instance(router).rules.config;
        let terms = config
            .neighbors
            .values()
            .flat_map(|it| &it.import)
            .flat_map(|it| it.alterations(self.prefix));
        let distances = terms
            .filter_map(|term| term.distance())
            .chain([config.distance, config.internal_distance]);
        let keenest = distances.min().map(|distance| Attributes { distance, metric: 0, tag: 0 });
        self.reactions(router, keenest) == self.reactions(router, None)
    }

    /// All that can follow from the stances that are fixed.
    fn flood(&self, fixed: &[Option<Stance<'n>>]) -> Vec<Prospect<'n>> {
        let (mut field, mut open) = (vec![Prospect::default(); fixed.len()], VecDeque::new());
        for (router, _) in self.model.bgp_instances() {
            let sessions = self.mesh.inbound[router].iter();
            let sure = sessions
                .filter_map(|&it| self.hear(it, fixed[self.mesh.sessions[it].from].as_ref()?));
            field[router].sure = sure.collect();
            match &fixed[router] {
                Some(stance) => field[router].stances.push(stance.clone()),
                None => self.take_stances(router, &mut field[router], &mut open),
            }
        }
        while let Some((from, news)) = open.pop_front() {
            for &number in &self.mesh.outbound[from] {
                let router = self.mesh.sessions[number].to;
                let prospect = &mut field[router];
                let rumour = match &news {
                    News::Rumour(by, rumour) => self.pass_rumour(*by, number, *rumour),
                    News::Stance(stance) => {
                        let heard =
                            self.hear(number, stance).filter(|it| !prospect.unsure.contains(it));
                        let Some(heard) =
                            heard.filter(|it| !prospect.outranks(Rumour::of(&it.path.traits)))
                        else {
                            continue;
                        };
                        if prospect.unsure.iter().filter(|it| it.session == number).count()
                            < MAX_LISTED
                        {
                            prospect.unsure.push(heard);
                            None
                        } else {
                            Some(Rumour::of(&heard.path.traits))
                        }
                    }
                };
                if let Some(rumour) = rumour.filter(|&it| !prospect.outranks(it)) {
                    let known = prospect.rumours.get(&number).copied();
                    let widened = known.map_or(rumour, |known| known.with(rumour));
                    if prospect.rumours.insert(number, widened) != Some(widened)
                        && fixed[router].is_none()
                        && !self.ignores_bgp(router)
                    {
                        open.push_back((router, News::Rumour(number, widened)));
                    }
                }
                if fixed[router].is_none() {
                    self.take_stances(router, prospect, &mut open);
                }
            }
        }
        field
    }

    /// The routes that may be its best; `None` stands for having none.
    fn contenders<'p>(&self, prospect: &'p Prospect<'n>) -> Vec<Option<&'p Heard>> {
        let all = || prospect.sure.iter().chain(&prospect.unsure);
        let is_excluded = |other: &Heard| {
            prospect.sure.iter().any(|sure| {
                self.candidate(sure)
                    .excludes(&self.candidate(other), all().map(|it| self.candidate(it)))
            })
        };
        let left = all().filter(|heard| !is_excluded(heard)).map(Some);
        left.chain(prospect.sure.is_empty().then_some(None)).collect()
    }

    fn take_stances(
        &self,
        router: usize,
        prospect: &mut Prospect<'n>,
        open: &mut VecDeque<(usize, News<'n>)>,
    ) {
        let stances =
            self.contenders(prospect).into_iter().flat_map(|best| self.stances(router, best));
        for stance in Vec::from_iter(stances) {
            if !prospect.stances.contains(&stance) {
                prospect.stances.push(stance.clone());
                open.push_back((router, News::Stance(stance)));
            }
        }
    }

    fn pass_rumour(&self, by: usize, onward: usize, rumour: Rumour) -> Option<Rumour> {
        let [came, goes] = [by, onward].map(|it| &self.mesh.sessions[it]);
        let is_external = goes.sender.0.is_external;
        let is_reflected = came.sender.1.is_client || goes.receiver.1.is_client;
        (came.sender.0.address != goes.receiver.0
            && (is_external || came.sender.0.is_external || is_reflected))
            .then_some(())?;
        let highest = |policy: &Option<routerd_config::Policy>, local_preference| {
            let outcomes = policy.as_ref()?.alterations(self.prefix).map(|term| {
                let mut traits = PathTraits { local_preference, ..PathTraits::default() };
                term.apply(&mut traits);
                traits.local_preference
            });
            outcomes.max()
        };
        let sent = highest(&goes.receiver.1.export, rumour.preference.0)?;
        let sent = if is_external { PathTraits::default().local_preference } else { sent };
        let preference = Reverse(highest(&goes.sender.1.import, sent)?);
        Some(Rumour { preference, length: rumour.length + usize::from(is_external) })
    }

    /// A router's selection, if it can end with only one.
    pub fn selections(
        &self,
        field: &[Prospect<'n>],
        router: usize,
    ) -> Option<Option<Selection<'n>>> {
        let (Some(instance), prospect) = (self.model.bgp_on(router), &field[router]) else {
            return Some(None);
        };
        let config = instance.rules.config;
        let is_certain = prospect.is_listed()
            && (config.emulate.is_none() || prospect.sure.is_empty())
            && (prospect.unsure.is_empty()
                || config.multipath == 1 && self.contenders(prospect).len() == 1);
        is_certain.then(|| self.selection(router, &self.choose(router, &prospect.sure)))
    }
}

impl Prospect<'_> {
    /// Whether a sure route wins by local preference or the length of its path.
    fn outranks(&self, other: Rumour) -> bool {
        self.sure.iter().any(|sure| Rumour::of(&sure.path.traits) < other)
    }
}
