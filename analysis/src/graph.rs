//! Small algorithms on graphs whose nodes are numbered from 0.

/// Disjoint sets.
pub(crate) struct Components(Vec<usize>);

impl Components {
    pub fn new(size: usize) -> Self {
        Self((0..size).collect())
    }

    pub fn root(&mut self, mut node: usize) -> usize {
        while self.0[node] != node {
            self.0[node] = self.0[self.0[node]];
            node = self.0[node];
        }
        node
    }

    pub fn join(&mut self, one: usize, other: usize) {
        let roots = [self.root(one), self.root(other)];
        self.0[roots[0].max(roots[1])] = roots[0].min(roots[1]);
    }

    /// Each node's set, numbered in the order of their first nodes, and how many there are.
    pub fn number(mut self) -> (Vec<usize>, usize) {
        let (mut numbers, mut count) = (Vec::with_capacity(self.0.len()), 0);
        for node in 0..self.0.len() {
            let root = self.root(node);
            numbers.push(if root == node { count } else { numbers[root] });
            count += usize::from(root == node);
        }
        (numbers, count)
    }
}

/// Marks all that can be reached from `starts`, themselves included.
pub fn reach<I: IntoIterator<Item = usize>>(
    size: usize,
    starts: impl IntoIterator<Item = usize>,
    mut next: impl FnMut(usize) -> I,
) -> Vec<bool> {
    let (mut seen, mut open) = (vec![false; size], Vec::from_iter(starts));
    while let Some(node) = open.pop() {
        if !std::mem::replace(&mut seen[node], true) {
            open.extend(next(node));
        }
    }
    seen
}

/// Cycles that share no node, among those that `starts` lead to. None only if there is none.
pub fn cycles<I: IntoIterator<Item = usize>>(
    size: usize,
    starts: impl IntoIterator<Item = usize>,
    next: impl Fn(usize) -> I,
) -> Vec<Vec<usize>> {
    #[derive(Clone, Copy)]
    enum Mark {
        New,
        OnPath(usize),
        Done,
    }
    let (mut marks, mut found) = (vec![Mark::New; size], Vec::new());
    let mut path: Vec<(usize, I::IntoIter)> = Vec::new();
    for start in starts {
        let mut entering = Some(start);
        // The path's first nodes are in, or lead to, a cycle that is already found.
        let mut spent = 0;
        while entering.is_some() || !path.is_empty() {
            match entering.map(|node| (node, marks[node])) {
                Some((node, Mark::New)) => {
                    marks[node] = Mark::OnPath(path.len());
                    path.push((node, next(node).into_iter()));
                }
                Some((_, Mark::OnPath(place))) if place >= spent => {
                    found.push(path[place..].iter().map(|(node, _)| *node).collect());
                    spent = path.len();
                }
                Some(_) => {}
                None => {
                    path.pop().into_iter().for_each(|(node, _)| marks[node] = Mark::Done);
                    spent = spent.min(path.len());
                }
            }
            entering = path.last_mut().and_then(|(_, onward)| onward.next());
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cycles_are_disjoint_and_only_those_reached() {
        let next: [&[usize]; 7] = [&[1], &[2, 3], &[1, 0], &[4], &[3], &[6], &[5]];
        let found = cycles(7, [0], |node| next[node].iter().copied());
        assert_eq!(found, [vec![1, 2], vec![3, 4]]);
        assert!(cycles(3, 0..3, |node| node + 1..3).is_empty());
    }
}
