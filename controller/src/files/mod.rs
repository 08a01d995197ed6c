//! Reads topologies and configurations.

mod configuration;
mod topology;

use routerd_config::reader::{Complaint, Value, suggest};
use routerd_flows::{Field, Match};

const MAX_WEIGHT: u32 = 16_777_215;

/// The place of a name among names that are in order.
fn find<T>(
    all: &[T],
    name_of: impl Fn(&T) -> &str,
    kind: &str,
    name: &str,
) -> Result<usize, Complaint> {
    all.binary_search_by(|item| name_of(item).cmp(name)).map_err(|_| {
        let help = (1..=50).contains(&all.len()).then(|| suggest(name, all.iter().map(name_of)));
        Complaint { message: format!("there is no {kind} `{name}`"), help }
    })
}

fn read_match(value: Value<'_>) -> Option<Match> {
    value.parse(|text| {
        let matches = Match::parse(text)?;
        let ours = [Field::InPort, Field::Metadata, Field::VlanVid, Field::VlanPcp];
        match ours.into_iter().find(|&field| matches.mask().get(field) != 0) {
            Some(Field::InPort) => {
                Err(Complaint::new("a match cannot name a port", "use the key `from`"))
            }
            Some(field) => Err(format!(
                "`{}` cannot be matched; the network carries untagged packets",
                field.name()
            )
            .into()),
            None => Ok(matches),
        }
    })
}

/// Any packet, if there is no list.
fn read_matches(list: Option<Value<'_>>) -> Vec<Match> {
    list.map_or(vec![Match::default()], |list| list.some_items().filter_map(read_match).collect())
}
