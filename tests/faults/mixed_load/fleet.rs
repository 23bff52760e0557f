//! Three nodes, with relays to their clients and to each Postgres, and what can go wrong with them.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;
use tokio::time::sleep;

use super::load::SEATS;
use super::postgres::{Frozen, HOSTS, Pair};
use super::relay::{Relay, Target};
use crate::harness::{Client, Fields, Ledger, Node, Postgres, wait_until};

pub const NODES: usize = 3;
const URL_PARAMETERS: &str = "sslmode=disable&target_session_attrs=read-write&connect_timeout=2";
/// How long a standby is cut off before its primary dies. Writes that were answered meanwhile would be lost.
const STANDBY_LAG_MAX: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    PauseNode,
    CrashPostgres,
    KillPrimary,
    FreezePrimary,
    CutDatabaseConnections,
    SilenceDatabase,
    LoseReplyToCommit,
    CutClientConnections,
    LoseAnswerToWrite,
}

impl Fault {
    pub const ALL: [Fault; 10] = [
        Fault::KillNode,
        Fault::PauseNode,
        Fault::CrashPostgres,
        Fault::KillPrimary,
        Fault::FreezePrimary,
        Fault::CutDatabaseConnections,
        Fault::SilenceDatabase,
        Fault::LoseReplyToCommit,
        Fault::CutClientConnections,
        Fault::LoseAnswerToWrite,
    ];

    pub fn is_failover(self) -> bool {
        matches!(self, Fault::KillPrimary | Fault::FreezePrimary)
    }
}

/// Nodes come first, so that they stop before Postgres does.
pub struct Fleet {
    members: Vec<Member>,
    pair: Pair,
    api_key: String,
}

struct Member {
    node: Node,
    ledger: Ledger,
    front: Relay,
    backs: [Relay; HOSTS],
}

impl Fleet {
    pub async fn start() -> Fleet {
        let pair = Pair::start().await;
        let ledger = pair.primary().ledger().with("LEDGER_RATE_LIMITS", "off");
        let brand = ledger.run(&["brand", "create", "acme", "--name", "Acme"]).await.expect(0);
        let mut members = Vec::new();
        for _ in 0..NODES {
            let back = async |host| Relay::to(Target::Postgres(pair.socket(host))).await;
            let backs = [back(0).await, back(1).await];
            let hosts = backs.each_ref().map(|back| back.address.to_string()).join(",");
            let ledger =
                ledger.with("DATABASE_URL", &format!("postgres://ledger@{hosts}/ledger?{URL_PARAMETERS}"));
            let node = ledger.serve().await;
            let front = Relay::to(Target::Node(node.address().to_owned())).await;
            members.push(Member { node, ledger, front, backs });
        }
        let fleet = Fleet { members, pair, api_key: brand.text("api_key").to_owned() };
        fleet.clients()[0].add_product("editor", json!({"default_seat_limit": SEATS})).await;
        fleet
    }

    /// For commands, which must find the primary as a node does.
    pub fn ledger(&self) -> &Ledger {
        &self.members[0].ledger
    }

    pub fn primary(&self) -> &Postgres {
        self.pair.primary()
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.members.iter().map(|member| &member.node)
    }

    /// One for each node, with the brand's API key. They go on working when a node is replaced.
    pub fn clients(&self) -> Vec<Client> {
        let urls = self.members.iter().map(|member| format!("http://{}/api/v1", member.front.address));
        urls.map(|url| Client::new(&url).with_api_key(&self.api_key)).collect()
    }

    /// Returns when the cause is gone, which can be well before the nodes have recovered.
    pub async fn inflict(&mut self, fault: Fault, node: usize, length: Duration) {
        let Member { node, ledger, front, backs } = &mut self.members[node];
        let back = &backs[self.pair.primary_host];
        match fault {
            Fault::KillNode => {
                node.kill();
                // A relay must not lead to a port that another test may take.
                front.redirect(Target::Node(String::new()));
                *node = ledger.serve().await;
                front.redirect(Target::Node(node.address().to_owned()));
            }
            Fault::PauseNode => {
                let _pause = Pause::of(node.pid());
                sleep(length).await;
            }
            Fault::CrashPostgres => self.pair.crash_primary().await,
            Fault::KillPrimary => {
                self.pair.cut_off_standby().await;
                sleep(length.min(STANDBY_LAG_MAX)).await;
                self.pair.kill_primary().await;
                self.fail_over(None).await;
            }
            Fault::FreezePrimary => {
                let frozen = Frozen::of(self.pair.primary()).await;
                self.fail_over(Some(frozen)).await;
            }
            Fault::CutDatabaseConnections => back.cut(),
            Fault::SilenceDatabase => {
                let _silence = back.silence().await;
                sleep(length).await;
            }
            Fault::LoseReplyToCommit => lose_a_committed_write(back, self.pair.primary()).await,
            Fault::CutClientConnections => front.cut(),
            Fault::LoseAnswerToWrite => lose_a_committed_write(front, self.pair.primary()).await,
        }
    }

    /// A frozen primary stays so until every node has left it. Then its host comes back as the new standby.
    async fn fail_over(&mut self, frozen: Option<Frozen>) {
        let standby = self.pair.promote().await;
        for node in self.nodes() {
            let is_ready = async || node.root().get("/readyz").await.status == 200;
            wait_until("the node has found the new primary", is_ready).await;
        }
        drop(frozen);
        self.pair.replace_former_primary(standby).await;
        let host = self.pair.standby_host();
        for member in &self.members {
            member.backs[host].redirect(Target::Postgres(self.pair.socket(host)));
        }
    }
}

impl Drop for Fleet {
    /// A node that stopped gracefully would wait for its relays, which do not run while this thread is blocked.
    fn drop(&mut self) {
        self.members.iter_mut().for_each(|member| member.node.kill());
    }
}

/// Loses replies until one was to a write that is in the log: others were refused or met a conflict.
async fn lose_a_committed_write(relay: &Relay, postgres: &Postgres) {
    let (mut connection, sql) =
        (postgres.connect().await, "SELECT EXISTS (SELECT FROM events WHERE metadata->>'request_id' = $1)");
    wait_until("a committed write loses its reply", async || {
        let id = relay.lose_a_reply().await.to_string();
        sqlx::query_scalar(sql).bind(id).fetch_one(&mut connection).await.unwrap()
    })
    .await;
}

/// Ends when dropped, so that a failed test leaves no stopped process.
struct Pause(Pid);

impl Pause {
    fn of(pid: Pid) -> Pause {
        kill(pid, Signal::SIGSTOP).unwrap();
        Pause(pid)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        kill(self.0, Signal::SIGCONT).ok();
    }
}
