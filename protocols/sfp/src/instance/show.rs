//! The tables of `routerd show`, and the commands of `routerd federation`.

use std::ops::Bound;

use routerd_config::reader::suggest;
use routerd_config::sfp::{self, Packet};
use routerd_ribmgr::{Page, Time, Topic};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Sfp;
use super::asking::{Subscription, Term};
use super::connection::Counters;
use crate::wire::Reply;
use crate::{Question, Refusal};

/// What an operator has typed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub peer: String,
    /// A region. It counts only if there are no flows.
    pub packets: String,
    pub flows: Vec<String>,
}

impl Request {
    fn question(&self) -> Result<Question, String> {
        let flow = |(number, text): (usize, &String)| {
            Packet::parse(text).map_err(|it| format!("flow {number}: {it}"))
        };
        match self.flows.is_empty() {
            true => {
                sfp::question(&self.packets).map(Question::Packets).map_err(|it| it.to_string())
            }
            false => {
                Question::of_flows((1..).zip(&self.flows).map(flow).collect::<Result<_, _>>()?)
            }
        }
    }
}

/// Each may be repeated until its `state` is no longer `waiting`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Errand {
    Query(Request),
    Subscribe(Request),
    Unsubscribe(Request),
    Show,
}

#[derive(Serialize)]
struct CountersRow<'a> {
    neighbor: &'a str,
    #[serde(flatten)]
    counters: &'a Counters,
}

impl Sfp {
    /// A row for each subscription that it concerns. The error is the operator's mistake.
    pub fn run_errand(&mut self, now: Time, errand: &Errand) -> Result<Vec<Value>, String> {
        let (Errand::Query(request) | Errand::Subscribe(request) | Errand::Unsubscribe(request)) =
            errand
        else {
            let all = self.peers.iter().flat_map(|(name, peer)| {
                peer.asking.subscriptions.iter().map(move |it| (name, it))
            });
            let lasting = all.filter(|(_, (_, it))| it.term >= Term::Standing);
            return Ok(lasting
                .map(|(name, (question, it))| self.subscription_row(name, question, it))
                .collect());
        };
        let (name, question) = (&request.peer.to_ascii_lowercase(), &request.question()?);
        let unknown = format!(
            "unknown peer {name:?}; {}",
            suggest(name, self.config.peers.keys().map(String::as_str))
        );
        let peer = self.peers.get_mut(name).ok_or(unknown)?;
        let before = peer.asking.subscriptions.get(question).map(|it| it.term);
        match (errand, before) {
            (Errand::Query(..), _) => peer.asking.subscribe(now, question, Term::of_query(now))?,
            (Errand::Subscribe(..), _) => peer.asking.subscribe(now, question, Term::Standing)?,
            (_, Some(Term::Standing)) => {
                peer.asking.cancel_if(&mut peer.counters, |other, _| other == question)
            }
            (_, Some(Term::Configured)) => {
                return Err("that subscription is in the config; remove it there".into());
            }
            _ => return Err(format!("there is no such subscription with `{name}`")),
        }
        let own = self.peers[name].asking.subscriptions.get(question);
        let row = own.map(|it| self.subscription_row(name, question, it));
        if (before >= Some(Term::Standing)) != own.is_some_and(|it| it.term >= Term::Standing) {
            self.schedule_refresh(now);
        }
        Ok(Vec::from_iter(row))
    }

    fn subscription_row(
        &self,
        peer: &str,
        question: &Question,
        subscription: &Subscription,
    ) -> Value {
        let (state, problem) = match &subscription.reply {
            None => ("waiting", self.peers[peer].counters.last_problem.clone()),
            Some(Reply::Refused(why @ Refusal::TooFast)) => ("waiting", Some(why.to_string())),
            Some(Reply::Refused(why)) => ("refused", Some(why.to_string())),
            Some(_) => ("answered", None),
        };
        let mut row = json!({ "peer": peer, "question": question.to_string(), "state": state, "problem": problem });
        match (&subscription.reply, question) {
            (Some(Reply::Packets(answer)), Question::Packets(region)) => {
                let mut table = answer.to_json(region);
                (row["rows"], row["truncated"]) = (table["rows"].take(), table["truncated"].take());
            }
            (Some(Reply::Bandwidth(inequalities)), _) => row["inequalities"] = json!(inequalities),
            _ => {}
        }
        row
    }

    pub(super) fn page(&self, now: Time, topic: Topic, after: Option<&str>) -> Option<Page> {
        Some(match topic {
            Topic::Eib | Topic::Flows => return None,
            Topic::Neighbors => Page::whole(self.peers.iter().map(|(name, peer)| {
                let since = peer.asking.connection.as_ref().and_then(|it| it.since);
                json!({
                    "address": self.config.peers[name].address,
                    "domain": name,
                    "state": if since.is_some() { "up" } else { "down" },
                    "our_subscriptions": peer.asking.subscriptions.len(),
                    "its_subscriptions": peer.telling.subscriptions.len(),
                    "uptime_seconds": since.map(|since| (now - since).as_secs()),
                    "problem": self.problem.as_ref().or(peer.counters.last_problem.as_ref().filter(|_| since.is_none())),
                })
            })),
            Topic::Counters => Page::whole(self.peers.iter().map(|(neighbor, peer)| json!(CountersRow { neighbor, counters: &peer.counters }))),
            Topic::RibIn => {
                let start = after.and_then(|it| it.parse::<ipnet::IpNet>().ok()).map_or(Bound::Unbounded, Bound::Excluded);
                let offers = self.offers.range((start, Bound::Unbounded));
                Page::of(offers.map(|(prefix, (peer, domains))| (prefix, [json!({ "prefix": prefix, "peer": peer, "domains": domains })])))
            }
            Topic::RibOut => Page::whole(self.peers.iter().flat_map(|(name, peer)| {
                peer.telling.subscriptions.values().map(move |(question, told)| {
                    let state = told.as_ref().map_or("waiting", |it| if matches!(it, Reply::Refused(_)) { "refused" } else { "answered" });
                    json!({ "peer": name, "question": question.to_string(), "state": state })
                })
            })),
            Topic::Database => {
                let rules = self.policy.iter().flat_map(|policy| policy.describe(policy.pipeline()));
                Page::whole(rules.map(|rule| json!({ "rule": rule })))
            }
        })
    }
}
