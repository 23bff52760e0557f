//! The command line. Doc comments here are the text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use ledger_domain::brand::StaffRole;
use ledger_domain::{Email, KeyFormat};
use ledger_importer::DateOrder;

use crate::settings::{ServerSettings, Settings, SigningSettings, http_url};

/// An event-sourced software-license server.
///
/// Commands print readable text on a terminal and one JSON document otherwise; logs go to stderr.
/// Exit status: 0 done, 1 failed or found problems, 2 wrong call.
#[derive(Parser)]
#[command(version, after_help = "To look around: license-ledger serve --demo")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten, next_help_heading = "Settings")]
    pub settings: Settings,
}

#[derive(Subcommand)]
pub enum Command {
    /// Migrate the database, then serve the API until SIGTERM or Ctrl-C
    Serve(Box<Serve>),
    /// Migrate the database and exit
    Migrate,
    /// Create and list brands, and recover their API keys
    #[command(subcommand)]
    Brand(BrandCommand),
    /// Add, list, change and remove the people who sign in to a brand's console
    #[command(subcommand)]
    Staff(StaffCommand),
    /// Print a customer's login token, which is valid for one hour
    Token {
        /// The brand that the customer signs in to
        #[arg(long, value_name = "SLUG")]
        brand: String,
        /// The customer's address
        #[arg(long)]
        email: String,
    },
    /// Bring licenses over from Easy Digital Downloads, a license manager for WooCommerce, Lemon Squeezy or a CSV
    Import(Import),
    /// Verify, export and replay the log
    #[command(subcommand)]
    Audit(AuditCommand),
    /// List and rotate the keys that sign tokens and license files
    SigningKey(SigningKey),
    /// Check a Stripe account, or reconcile the ledger with it
    #[command(subcommand)]
    Stripe(StripeCommand),
    /// Use Postgres's own tools on the private database
    #[command(subcommand)]
    Db(DbCommand),
}

#[derive(Args)]
pub struct Serve {
    /// Fill an empty ledger with two brands and some customers, and print commands to try
    #[arg(long)]
    pub demo: bool,
    #[command(flatten, next_help_heading = "Server settings")]
    pub settings: ServerSettings,
    #[command(flatten, next_help_heading = "Signing settings")]
    pub signing: SigningSettings,
}

#[derive(Args)]
pub struct Import {
    /// The export. Nothing is written if any row has a problem, and a second run writes nothing twice
    pub file: PathBuf,
    #[arg(long, value_name = "SLUG")]
    pub brand: String,
    /// The product for rows that match none by slug, name or external id
    #[arg(long, value_name = "SLUG")]
    pub product: Option<String>,
    /// Check everything and count, but write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// How to read 03/04/2027, if the file does not settle it
    #[arg(long, value_name = "dmy|mdy", value_parser = |text: &str| text.parse::<DateOrder>().map_err(|_| "must be dmy or mdy"))]
    pub dates: Option<DateOrder>,
    /// For License Manager for WooCommerce and Digital License Manager: a CSV with the columns email and order_id,
    /// user_id or license_key
    #[arg(long, value_name = "FILE")]
    pub emails: Option<PathBuf>,
    /// For Lemon Squeezy: the listing of license-key-instances
    #[arg(long, value_name = "FILE")]
    pub instances: Option<PathBuf>,
    /// Accept keys whose sites or instances the export lacks. Their clients must activate again
    #[arg(long)]
    pub without_instances: bool,
}

#[derive(Subcommand)]
pub enum BrandCommand {
    /// Create a brand and print its first API key, which is shown only this once
    Create {
        /// Lowercase letters, digits, '-' and '_'. In capitals, it starts the brand's license keys
        slug: String,
        /// The name that customers see
        #[arg(long)]
        name: String,
        /// uuid: BRAND-<UUID>. short: BRAND-YEAR-XXXX-XXXX, easy to type but with only 40 random bits
        #[arg(long, value_name = "uuid|short", default_value_t, value_parser = key_format)]
        key_format: KeyFormat,
        /// Also create the plans free, pro and enterprise
        #[arg(long)]
        starter_plans: bool,
    },
    /// List the brands
    List,
    /// Issue a new API key of scope `brand`, for a brand that lost its own
    NewKey {
        /// The brand
        slug: String,
    },
}

#[derive(Subcommand)]
pub enum StaffCommand {
    /// Add a person, such as a brand's first admin. They then sign in at /console
    Add(PersonWithRole),
    /// List a brand's staff
    List {
        #[arg(long, value_name = "SLUG")]
        brand: String,
    },
    /// Give a person another role
    Change(PersonWithRole),
    /// Remove a person, and end their sessions
    Remove(Person),
}

#[derive(Args)]
pub struct Person {
    /// Their address
    #[arg(value_parser = Email::parse)]
    pub email: Email,
    #[arg(long, value_name = "SLUG")]
    pub brand: String,
}

#[derive(Args)]
pub struct PersonWithRole {
    #[command(flatten)]
    pub person: Person,
    /// admin: everything. support: reads, and helps single customers. auditor: reads, without license keys
    #[arg(long, value_name = "admin|support|auditor", value_parser = staff_role)]
    pub role: StaffRole,
}

#[derive(Subcommand)]
pub enum AuditCommand {
    /// Replay the log and check it against its signed checkpoints, its invariants and all that is derived from it
    Verify(Verify),
    /// Write a brand's log as a bundle that can be verified anywhere. It holds no personal data
    Export {
        #[arg(long, value_name = "SLUG")]
        brand: String,
        /// The folder to write, which must not hold a bundle yet
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Rebuild the read models from the log, while servers keep answering
    Rebuild,
    /// Sign checkpoints again after a restore from an older backup. The log records that you did
    Resume {
        /// Also go on with a new key where keys/checkpoint.key is lost. Auditors then need the new verifier key
        #[arg(long)]
        new_key: bool,
    },
}

#[derive(Args)]
pub struct Verify {
    /// Only this brand's log
    #[arg(long, value_name = "SLUG", conflicts_with = "bundle")]
    pub brand: Option<String>,
    /// Check an exported bundle, with no database
    #[arg(long, value_name = "DIR")]
    pub bundle: Option<PathBuf>,
    /// A checkpoint that you kept, which the log must extend: the note, or the whole answer of /audit/checkpoint
    #[arg(long, value_name = "FILE")]
    pub checkpoint: Option<PathBuf>,
    /// The key to trust instead of the bundle's or the data folder's, or a file that holds it
    #[arg(long, value_name = "KEY")]
    pub verifier_key: Option<String>,
}

#[derive(Args)]
pub struct SigningKey {
    #[command(subcommand)]
    pub action: SigningKeyAction,
    #[command(flatten, next_help_heading = "Signing settings")]
    pub signing: SigningSettings,
}

#[derive(Subcommand)]
pub enum SigningKeyAction {
    /// Print every public key, the one that signs first. Makes the first key if there is none
    List,
    /// Make and publish the next key without using it, so that products can pin it before the rotation
    Prepare,
    /// Sign with the prepared key, or else a new one, from now on. What was signed before still verifies
    Rotate,
}

#[derive(Subcommand)]
pub enum StripeCommand {
    /// Read all subscriptions, checkouts, invoices, refunds and disputes, and apply what webhooks missed
    Sync(StripeBrands),
    /// Check the key, the endpoint and the prices, and say what to change; exits with 1 on a problem
    Check {
        #[command(flatten)]
        brands: StripeBrands,
        /// Where Stripe reaches the server, to find its endpoint
        #[arg(long, env = "LEDGER_PUBLIC_URL", value_name = "URL", value_parser = http_url)]
        public_url: Option<String>,
    },
}

#[derive(Args)]
pub struct StripeBrands {
    /// Only this brand [default: each that is set up for Stripe]
    #[arg(long, value_name = "SLUG")]
    pub brand: Option<String>,
    /// The brand of the STRIPE_* variables that name none [default: the first brand made]
    #[arg(long, env = "LEDGER_DEFAULT_BRAND", value_name = "SLUG")]
    pub default_brand: Option<String>,
}

#[derive(Subcommand)]
pub enum DbCommand {
    /// Run a program with DATABASE_URL and the PG* variables set for the private Postgres
    #[command(after_help = "Example: license-ledger db exec -- pg_dump --format=custom --file=ledger.dump")]
    Exec {
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
        program: Vec<OsString>,
    },
}

fn key_format(text: &str) -> Result<KeyFormat, &'static str> {
    text.parse().map_err(|_| "must be uuid or short")
}

fn staff_role(text: &str) -> Result<StaffRole, &'static str> {
    text.parse().map_err(|_| "must be admin, support or auditor")
}
