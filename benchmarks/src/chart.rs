//! Draws comparisons as an SVG picture: a panel of bars for each, in two columns.

use std::fmt::{self, Display, Formatter};

use crate::report::{Comparison, Row};

const PANEL_WIDTH: usize = 520;
const LINE: usize = 20;
const LABEL_WIDTH: usize = 160;
const LONGEST_BAR: f64 = 250.0;

/// Those with a single row compare nothing, and are left out.
pub struct Chart<'a>(pub &'a [Comparison]);

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let panels: Vec<_> = self.0.iter().filter(|panel| panel.rows.len() > 1).collect();
        let height_of = |pair: &[&Comparison]| {
            LINE * (2 + pair.iter().map(|panel| panel.rows.len()).max().unwrap_or(0))
        };
        let (width, height) = (2 * PANEL_WIDTH, panels.chunks(2).map(height_of).sum::<usize>());
        writeln!(
            f,
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
             font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>"
        )?;
        let mut top = 0;
        for pair in panels.chunks(2) {
            for (column, panel) in pair.iter().enumerate() {
                writeln!(f, "<g transform='translate({} {top})'>", 10 + column * PANEL_WIDTH)?;
                draw(f, panel)?;
                writeln!(f, "</g>")?;
            }
            top += height_of(pair);
        }
        writeln!(f, "</svg>")
    }
}

/// A bar is a median, and the line across it the range.
fn draw(f: &mut Formatter, panel: &Comparison) -> fmt::Result {
    writeln!(f, "<text y='{LINE}' font-weight='bold'>{}</text>", escape(&panel.title))?;
    let largest =
        panel.rows.iter().flat_map(|row| &row.samples).fold(f64::MIN_POSITIVE, |a, b| b.max(a));
    let length = |value: f64| value / largest * LONGEST_BAR;
    for (line, Row { name, median, samples, .. }) in panel.rows.iter().enumerate() {
        let colour = if name.starts_with("routerd") { "#1f77b4" } else { "#b5b5b5" };
        let (least, most) = (length(samples[0]), length(samples[samples.len() - 1]));
        let digits = [100.0, 10.0].iter().filter(|&&limit| *median < limit).count();
        writeln!(
            f,
            "<g transform='translate({LABEL_WIDTH} {})'><text x='-6' y='12' text-anchor='end'>{}</text>\
             <rect width='{:.1}' height='15' fill='{colour}'/><path d='M{least:.1} 7.5H{most:.1}' stroke='black'/>\
             <text x='{:.1}' y='12'>{median:.digits$} {}</text></g>",
            LINE * (line + 1) + LINE / 2,
            escape(name),
            length(*median).max(1.0),
            most + 6.0,
            escape(panel.unit),
        )?;
    }
    Ok(())
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_in_proportion_and_titles_stay_text() {
        let rows = vec![("peer", vec![10.0]), ("routerd", vec![2.0])];
        let picture = Chart(&[Comparison::of("a < b", "s", rows)]).to_string();
        for part in ["a &lt; b", "<rect width='250.0'", "<rect width='50.0'", ">2.00 s<"] {
            assert!(picture.contains(part), "{picture}");
        }
    }
}
