//! Reads the mail that a ledger sends, from its folder or from a server on loopback.

use std::collections::VecDeque;
use std::fs;
use std::sync::{Arc, Mutex};

use mail_parser::{Message, MessageParser};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::ledger::Ledger;
use super::wait::wait_until;

/// A mail, decoded as a mail client would show it.
#[derive(Clone, Debug)]
pub struct Mail {
    pub from: String,
    pub to: String,
    pub subject: String,
    pub text: String,
    pub html: String,
}

impl Mail {
    fn parse(raw: &[u8]) -> Mail {
        let message: Message = MessageParser::default().parse(raw).unwrap();
        let only = |list: Option<&mail_parser::Address>| {
            list.unwrap().first().unwrap().address().unwrap().to_owned()
        };
        Mail {
            from: only(message.from()),
            to: only(message.to()),
            subject: message.subject().unwrap().to_owned(),
            text: message.body_text(0).unwrap().into_owned(),
            html: message.body_html(0).unwrap().into_owned(),
        }
    }

    pub fn code(&self) -> String {
        let is_code = |word: &&str| word.len() == 6 && word.bytes().all(|byte| byte.is_ascii_digit());
        self.text.split_whitespace().find(is_code).expect("the mail has no code").to_owned()
    }
}

impl Ledger {
    /// The files in `mail/` for an address, oldest first.
    pub fn mails_to(&self, address: &str) -> Vec<Mail> {
        let files = fs::read_dir(self.folder().join("data/mail")).into_iter().flatten();
        let mut paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "eml"));
        paths.sort();
        let mails = paths.iter().map(|path| Mail::parse(&fs::read(path).unwrap()));
        mails.filter(|mail| mail.to == address).collect()
    }

    /// Runs `cause`, and waits for the next mail to `address`.
    pub async fn mail_after(&self, address: &str, cause: impl Future<Output = impl Sized>) -> Mail {
        let earlier = self.mails_to(address).len();
        cause.await;
        wait_until("the mail is written", async || self.mails_to(address).len() > earlier).await;
        self.mails_to(address).remove(earlier)
    }
}

/// Speaks enough of SMTP to take mail, without TLS.
pub struct MailServer {
    /// `host:port`.
    pub address: String,
    state: Arc<Mutex<State>>,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
struct State {
    commands: Vec<String>,
    mails: Vec<Mail>,
    refusals: VecDeque<(&'static str, u16)>,
}

impl MailServer {
    pub async fn start() -> MailServer {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, state) = (listener.local_addr().unwrap().to_string(), Arc::<Mutex<State>>::default());
        let (shared, mut tasks) = (state.clone(), JoinSet::new());
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                connections.spawn(serve_smtp(socket, shared.clone()));
            }
        });
        MailServer { address, state, _tasks: tasks }
    }

    /// Answers the next command with this verb, such as `RCPT`, with `code`.
    pub fn refuse_next(&self, verb: &'static str, code: u16) {
        self.state.lock().unwrap().refusals.push_back((verb, code));
    }

    /// The commands so far that start with `verb`.
    pub fn commands(&self, verb: &str) -> Vec<String> {
        self.state.lock().unwrap().commands.iter().filter(|line| line.starts_with(verb)).cloned().collect()
    }

    /// Waits until the server has accepted at least `count` mails.
    pub async fn mails(&self, count: usize) -> Vec<Mail> {
        wait_until("the mail arrives", async || self.state.lock().unwrap().mails.len() >= count).await;
        self.state.lock().unwrap().mails.clone()
    }
}

async fn serve_smtp(mut socket: TcpStream, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    let (reader, mut writer) = socket.split();
    let mut lines = BufReader::new(reader).lines();
    writer.write_all(b"220 ready\r\n").await?;
    while let Some(command) = lines.next_line().await? {
        let refusal = {
            let mut state = state.lock().unwrap();
            state.commands.push(command.clone());
            state.refusals.pop_front_if(|(verb, _)| command.starts_with(*verb))
        };
        let reply = match (refusal, command.split(' ').next().unwrap()) {
            // The refusal quotes the recipient's address, as real servers do.
            (Some((_, code)), _) => &format!("{code} no: {command}"),
            (_, "EHLO") => "250-hello\r\n250 AUTH PLAIN",
            (_, "AUTH") => "235 welcome",
            (_, "QUIT") => "221 bye",
            (_, "DATA") => {
                writer.write_all(b"354 go on\r\n").await?;
                let mut raw = String::new();
                while let Some(line) = lines.next_line().await?.filter(|line| line != ".") {
                    raw += &format!("{}\r\n", line.strip_prefix('.').unwrap_or(&line));
                }
                state.lock().unwrap().mails.push(Mail::parse(raw.as_bytes()));
                "250 taken"
            }
            _ => "250 ok",
        };
        writer.write_all(format!("{reply}\r\n").as_bytes()).await?;
    }
    Ok(())
}
