//! Runs what the manual tells an operator to type.

use super::cluster::Cluster;
use super::ledger::Ledger;
use super::program::{Run, binary};

impl Ledger {
    /// Runs lines of shell, up to the first that fails, with this installation's settings and programs.
    pub async fn shell(&self, lines: &str) -> Run {
        let mut shell = Cluster::shared().tool("sh");
        let program = self.command(&[]);
        let settings = program.get_envs().filter(|(name, _)| *name != "PATH");
        shell.envs(settings.filter_map(|(name, value)| Some((name, value?)))).current_dir(self.folder());
        shell.args(["-ec", &format!("PATH=$0:$PATH\n{lines}")]).arg(binary().parent().unwrap());
        Run::of(shell).await
    }
}
