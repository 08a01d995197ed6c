//! Which nodes of a plan may start, as others get done.

use crate::dag::{Plan, Step};

pub struct Progress {
    children: Vec<Vec<usize>>,
    /// How many more of its parents each node waits for.
    awaited: Vec<usize>,
    ready: Vec<usize>,
    left: usize,
}

impl Progress {
    pub fn new(plan: &Plan) -> Self {
        let mut children = vec![Vec::new(); plan.nodes.len()];
        for (id, node) in plan.nodes.iter().enumerate() {
            node.after.iter().for_each(|&parent| children[parent].push(id));
        }
        let awaited: Vec<usize> = plan
            .nodes
            .iter()
            .map(|node| if node.step == Step::Or { 1 } else { node.after.len() })
            .collect();
        let ready = (0..awaited.len()).filter(|&id| awaited[id] == 0).collect();
        Self { children, left: awaited.len(), awaited, ready }
    }

    /// The nodes that have become free to start since the last call.
    pub fn take_ready(&mut self) -> Vec<usize> {
        std::mem::take(&mut self.ready)
    }

    pub fn finish(&mut self, node: usize) {
        self.left -= 1;
        for &child in &self.children[node] {
            self.ready.extend((self.awaited[child] == 1).then_some(child));
            self.awaited[child] = self.awaited[child].saturating_sub(1);
        }
    }

    pub fn is_done(&self) -> bool {
        self.left == 0
    }
}
