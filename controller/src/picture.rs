//! Draws a plan as SVG, from top to bottom. Steps that differ only in their rule share a box.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};

use crate::dag::{Plan, Step};
use crate::topology::Topology;

const WIDTH: usize = 170;
const HEIGHT: usize = 40;
const GAP: [usize; 2] = [16, 36];
/// With more boxes than this in a row, they no longer tell switches apart.
const MAX_ROW: usize = 12;

pub struct Picture<'a>(pub &'a Plan, pub &'a Topology);

/// A row, a switch, a kind of step and its purpose.
type Shape = (usize, Option<usize>, &'static str, &'static str);

impl Picture<'_> {
    /// The box of each node.
    fn shapes(&self) -> Vec<Shape> {
        let mut shapes: Vec<Shape> = Vec::new();
        for node in &self.0.nodes {
            let row = node.after.iter().map(|&parent| shapes[parent].0 + 1).max().unwrap_or(0);
            // Combinators are told apart by the switch that they first wait for.
            let switch = node.step.switch().or_else(|| shapes[*node.after.first()?].1);
            shapes.push((row, switch, node.step.kind(), node.purpose));
        }
        let mut widths = BTreeMap::<usize, usize>::new();
        BTreeSet::from_iter(&shapes)
            .into_iter()
            .for_each(|shape| *widths.entry(shape.0).or_default() += 1);
        shapes
            .iter_mut()
            .filter(|shape| widths[&shape.0] > MAX_ROW)
            .for_each(|shape| shape.1 = None);
        shapes
    }

    fn title(&self, (_, switch, kind, _): Shape, nodes: &[usize]) -> String {
        let place = switch.map_or("several", |switch| &self.1.switches[switch].name);
        match (&self.0.nodes[nodes[0]].step, nodes.len()) {
            (Step::Write { .. }, count) => format!("{place}: {kind} {count}"),
            (Step::Expiry { .. }, _) => format!("{place}: wait"),
            (Step::Delay(time), _) => format!("wait {time:?}"),
            (Step::And | Step::Or, _) => kind.to_uppercase(),
        }
    }
}

impl Display for Picture<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (shapes, mut members) = (self.shapes(), BTreeMap::<Shape, Vec<usize>>::new());
        shapes
            .iter()
            .enumerate()
            .for_each(|(node, shape)| members.entry(*shape).or_default().push(node));
        let boxes: Vec<Shape> = members.keys().copied().collect();
        let rows: Vec<&[Shape]> = boxes.chunk_by(|one, other| one.0 == other.0).collect();
        let width = rows.iter().map(|row| row.len()).max().unwrap_or(1) * (WIDTH + GAP[0]);
        // The middle of each box's top.
        let mut tops = BTreeMap::new();
        for row in &rows {
            let first = (width - (row.len() - 1) * (WIDTH + GAP[0])) / 2;
            for (column, shape) in row.iter().enumerate() {
                tops.insert(
                    shape,
                    (first + column * (WIDTH + GAP[0]), GAP[1] / 2 + shape.0 * (HEIGHT + GAP[1])),
                );
            }
        }
        writeln!(
            f,
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{}' font-family='sans-serif' \
             font-size='12' text-anchor='middle'>\n<rect width='100%' height='100%' fill='white'/>",
            rows.len().max(1) * (HEIGHT + GAP[1])
        )?;
        let nodes = self.0.nodes.iter().zip(&shapes);
        let edges =
            nodes.flat_map(|(node, shape)| node.after.iter().map(move |&parent| (parent, shape)));
        for ((x0, y0), (x1, y1)) in
            edges.map(|(parent, to)| (tops[&shapes[parent]], tops[to])).collect::<BTreeSet<_>>()
        {
            // One that skips rows bends aside, so that it does not hide behind their boxes.
            let bend = if y1 - y0 > HEIGHT + GAP[1] { WIDTH } else { 0 };
            let (x, y) = (x0.midpoint(x1) + bend, (y0 + HEIGHT).midpoint(y1));
            writeln!(
                f,
                "<path d='M{x0} {}Q{x} {y} {x1} {y1}' stroke='#777' fill='none'/>",
                y0 + HEIGHT
            )?;
        }
        for (shape @ (.., kind, purpose), nodes) in &members {
            let colour = match *kind {
                "put" => "#d7e8f7",
                "delete" => "#f7dcd7",
                _ => "#eeeeee",
            };
            let (x, y) = tops[shape];
            // Names are only letters, digits, `-` and `_`.
            writeln!(
                f,
                "<rect x='{}' y='{y}' width='{WIDTH}' height='{HEIGHT}' rx='6' fill='{colour}' stroke='#555'/>\
                 <text x='{x}' y='{}' font-weight='bold'>{}</text><text x='{x}' y='{}'>{purpose}</text>",
                x - WIDTH / 2,
                y + if purpose.is_empty() { 24 } else { 17 },
                self.title(*shape, nodes),
                y + 32,
            )?;
        }
        writeln!(f, "</svg>")
    }
}
