//! Takes measurements in turn, and shows their medians and ratios.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

/// The name of routerd's row at a tenth of the size.
pub const TENTH: &str = "routerd, a tenth";

/// A name, and how to take one sample.
pub type Contender<'a> = (&'a str, &'a mut dyn FnMut() -> Result<f64>);

#[derive(Serialize)]
pub struct Comparison {
    pub title: String,
    pub unit: &'static str,
    pub rows: Vec<Row>,
    targets: Vec<Target>,
    /// What a reader must know to judge the figures.
    note: Option<&'static str>,
}

#[derive(Serialize)]
pub struct Row {
    pub name: String,
    pub median: f64,
    /// To the first row's median, if there are several rows.
    ratio: Option<f64>,
    /// In ascending order.
    pub samples: Vec<f64>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize)]
struct Target {
    /// A row's name, or two of them with a slash between.
    figure: String,
    value: f64,
    bound: Bound,
    met: bool,
}

impl Comparison {
    /// Samples each contender once a round. The first is the peer that ratios refer to.
    pub fn measure(
        title: &str,
        unit: &'static str,
        rounds: u8,
        contenders: &mut [Contender],
    ) -> Result<Comparison> {
        let mut samples: Vec<_> = contenders.iter().map(|(name, _)| (*name, Vec::new())).collect();
        for _ in 0..rounds {
            for ((_, sample), (_, samples)) in contenders.iter_mut().zip(&mut samples) {
                samples.push(sample()?);
            }
        }
        Ok(Comparison::of(title, unit, samples))
    }

    /// From at least one sample of each contender, the peer first.
    pub fn of(title: &str, unit: &'static str, samples: Samples<'_>) -> Comparison {
        let row = |(name, mut samples): (&str, Vec<f64>)| {
            samples.sort_by(f64::total_cmp);
            let median = samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2]);
            Row { name: name.to_owned(), median, ratio: None, samples }
        };
        let mut rows: Vec<_> = samples.into_iter().map(row).collect();
        if let [Row { median: peer, .. }, _, ..] = rows[..] {
            rows.iter_mut().for_each(|row| row.ratio = Some(row.median / peer));
        }
        Comparison { title: title.to_owned(), unit, rows, targets: Vec::new(), note: None }
    }

    /// Holds a row's median, or its ratio to that of `peer`, against a bound.
    pub fn with_target(mut self, row: &str, peer: Option<&str>, bound: Bound) -> Comparison {
        let median =
            |name| self.rows.iter().find(|row| row.name == name).map_or(f64::NAN, |row| row.median);
        let value = median(row) / peer.map_or(1.0, median);
        let met = match bound {
            Bound::AtLeast(least) => value >= least,
            Bound::AtMost(most) => value <= most,
        };
        let figure = peer.map_or(row.to_owned(), |peer| format!("{row} / {peer}"));
        self.targets.push(Target { figure, value, bound, met });
        self
    }

    /// Ten times the work may cost no more than ten times as much.
    pub fn with_growth_target(self) -> Comparison {
        self.with_target("routerd", Some(TENTH), Bound::AtMost(10.0))
    }

    pub fn with_note(self, note: &'static str) -> Comparison {
        Comparison { note: Some(note), ..self }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        for Row { name, median, ratio, samples } in &self.rows {
            let ratio = ratio.map_or_else(String::new, |ratio| format!("{ratio:.2}×"));
            let (least, most) = (samples[0], samples[samples.len() - 1]);
            let unit = self.unit;
            writeln!(
                f,
                "  {name:<24} {median:>9.2} {unit:<6} {ratio:>7}   ({least:.2} to {most:.2})"
            )?;
        }
        for Target { figure, value, bound, met } in &self.targets {
            let bound = match bound {
                Bound::AtLeast(least) => format!("at least {least}"),
                Bound::AtMost(most) => format!("at most {most}"),
            };
            let outcome = if *met { "met" } else { "MISSED" };
            writeln!(f, "  {outcome}: {figure} is {value:.2}, and should be {bound}")?;
        }
        self.note.map_or(Ok(()), |note| writeln!(f, "  {note}"))
    }
}

/// Each contender's name and figures.
pub type Samples<'a> = Vec<(&'a str, Vec<f64>)>;

/// Takes a time and a size of each contender once a round, and keeps the two apart.
pub fn in_pairs<'a>(
    rounds: u8,
    names: &[&'a str],
    mut sample: impl FnMut(usize) -> Result<[f64; 2]>,
) -> Result<[Samples<'a>; 2]> {
    let mut both = [(); 2].map(|()| Vec::from_iter(names.iter().map(|&name| (name, Vec::new()))));
    for place in (0..rounds).flat_map(|_| 0..names.len()) {
        both.iter_mut().zip(sample(place)?).for_each(|(rows, value)| rows[place].1.push(value));
    }
    Ok(both)
}

/// Repeats `work`, which returns how many items it handled, and gives millions of items a second.
pub fn millions_a_second(duration: Duration, mut work: impl FnMut() -> usize) -> f64 {
    let (start, mut items) = (Instant::now(), 0);
    while start.elapsed() < duration {
        items += work();
    }
    items as f64 / start.elapsed().as_secs_f64() / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_of_medians_and_refer_to_the_first_row() {
        let samples = vec![("peer", vec![9.0, 1.0, 2.0]), ("ours", vec![7.0, 100.0, 5.0, 0.0])];
        let rows = Comparison::of("title", "unit", samples).rows;
        let figures: Vec<_> = rows.iter().map(|row| (row.median, row.ratio)).collect();
        assert_eq!(figures, [(2.0, Some(1.0)), (6.0, Some(3.0))]);
    }

    #[test]
    fn a_target_is_missed_beyond_its_bound_or_without_its_row() {
        let comparison = Comparison::of("", "", vec![("peer", vec![2.0]), ("ours", vec![6.0])])
            .with_target("ours", Some("peer"), Bound::AtLeast(3.0))
            .with_target("ours", Some("peer"), Bound::AtMost(2.0))
            .with_target("ours", None, Bound::AtLeast(5.0))
            .with_target("absent", None, Bound::AtMost(5.0));
        let met: Vec<_> = comparison.targets.iter().map(|target| target.met).collect();
        assert_eq!(met, [true, false, true, false]);
    }
}
