//! Reads a node's Prometheus metrics.

use super::node::Node;

pub struct Metrics {
    pub text: String,
}

impl Metrics {
    pub async fn of(node: &Node) -> Metrics {
        let answer = node.root().get("/metrics").await;
        assert_eq!(answer.status, 200, "{answer}");
        Metrics { text: answer.text }
    }

    /// The sum of the counts called `name` that have all of `labels`.
    pub fn count(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        self.text
            .lines()
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(series, _)| series.split('{').next() == Some(name))
            .filter(|(series, _)| {
                labels.iter().all(|(label, value)| series.contains(&format!("{label}={value:?}")))
            })
            .map(|(_, count)| count.parse::<u64>().unwrap())
            .sum()
    }
}
