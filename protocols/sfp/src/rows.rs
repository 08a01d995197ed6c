//! An answer as a flat table, for people.

use std::collections::BTreeMap;

use routerd_config::sfp::{Header, Ranges, Region};
use serde_json::{Value, json};

use crate::answer::Next;
use crate::{Answer, Label};

const MAX_ROWS: usize = 1000;
/// Of ranges to look at. A flat table may be as large as the product of an answer's tables.
const BUDGET: usize = 4 * Answer::MAX_SIZE;

impl Answer {
    /// Its `rows` for someone who asked `question`, and whether they are `truncated`. No packet is in
    /// two of them, and those in none are dropped.
    pub fn to_json(&self, question: &Region) -> Value {
        let (mut open, mut spent) = (vec![(Region::default(), self.root())], 0);
        // Rows that differ only in their destinations are one.
        let mut rows = BTreeMap::<(Vec<String>, &Label), Vec<(u128, u128)>>::new();
        while rows.len() < MAX_ROWS
            && spent < BUDGET
            && let Some((region, next)) = open.pop()
        {
            let size: usize = region.limits().map(|(_, ranges)| ranges.parts().len()).sum();
            match next {
                Next::Table(table) => {
                    let table = &self.tables[table as usize];
                    let branches = table.branches();
                    spent += table.cuts.len() + size * branches.len();
                    if spent < BUDGET {
                        let within = |(ranges, next)| {
                            Some((region.clone().with(table.header, &ranges)?, next))
                        };
                        open.extend(branches.into_iter().rev().filter_map(within));
                    }
                }
                Next::Label(label) => {
                    if let label @ (Label::Transmit(_) | Label::Withheld) =
                        &self.labels[label as usize]
                    {
                        rows.entry((region.beyond_destination(question), label))
                            .or_default()
                            .extend(region.get(Header::Dst).parts());
                    }
                }
            }
        }
        let mut rows = Vec::from_iter(
            rows.into_iter().map(|(rest, destinations)| (Ranges::from_iter(destinations), rest)),
        );
        rows.sort();
        let rows = rows.into_iter().map(|(destinations, (others, label))| {
            let (label, path) = if let Label::Transmit(path) = label { ("transmit", &path[..]) } else { ("withheld", &[][..]) };
            json!({ "packets": Region::written(&destinations, &others), "label": label, "path": path })
        });
        json!({ "rows": Vec::from_iter(rows), "truncated": spent >= BUDGET || !open.is_empty() })
    }
}
