//! A bank whose accounts are spread over branches, after Kanai and Shirakihara. A call goes to the branch that has
//! declared its account, on whichever node that runs.
//!
//!     bank serve BRANCH FIRST LAST [timestamps]
//!     bank transfer FROM TO AMOUNT
//!     bank audit COUNT
//!
//! A client prints ACCOUNT:VERSION:BALANCE for each account that it has used, and exits 76 if it is in doubt.

use std::process::ExitCode;
use std::time::Duration;

use libtx::{Concurrency, Error, Failure, Guardian, Map, Quorum, Result, Scope, coenter};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Account {
    balance: i64,
    version: u64,
}

const NEW: Account = Account { balance: 100, version: 0 };

#[libtx::interface]
trait Bank {
    fn look(&self, #[route] number: u32) -> Result<Account>;
    fn deposit(&self, #[route] number: u32, amount: i64) -> Result<Account>;
}

struct Branch(Map<u32, Account>);

impl Bank for Branch {
    fn look(&self, number: u32) -> Result<Account> {
        Ok(self.0.get(&number)?.unwrap_or(NEW))
    }

    fn deposit(&self, number: u32, amount: i64) -> Result<Account> {
        self.0.update(&number, |account| {
            let Account { balance, version } = account.unwrap_or(NEW);
            let balance = balance.checked_add(amount).filter(|balance| *balance >= 0);
            let balance = balance
                .ok_or(Failure::mistake(format!("account {number} cannot take {amount}")))?;
            Ok(*account.insert(Account { balance, version: version + 1 }))
        })
    }
}

fn number(text: &str) -> Result<u32> {
    Ok(text.parse().map_err(|_| Failure::mistake(format!("{text:?} is not a number")))?)
}

fn run(arguments: &[&str]) -> Result<Vec<(u32, Account)>> {
    let bank = BankClient::new("bank");
    match *arguments {
        ["serve", branch, first, last, ref order @ ..] => {
            let order = if order == ["timestamps"] {
                Concurrency::Timestamps
            } else {
                Concurrency::Locking
            };
            let options = Guardian::options(&format!("bank.{branch}")).concurrency(order);
            // Transfers are short, so a long wait is a deadlock across branches.
            let options = options.lock_wait(Duration::from_secs(1));
            let guardian = options.keys(number(first)?..=number(last)?).open()?;
            guardian.serve(BankServer(Branch(guardian.map("accounts")))).map(|()| Vec::new())
        }
        ["transfer", from, to, amount] => {
            let (from, to, amount) = (number(from)?, number(to)?, i64::from(number(amount)?));
            Scope::new("transfer").run(|_| {
                Ok(vec![(to, bank.deposit(to, amount)?), (from, bank.deposit(from, -amount)?)])
            })
        }
        ["audit", count] => {
            let numbers = 0..number(count)?;
            Scope::new("audit")
                .run(|_| coenter(Quorum::All, numbers.clone(), |_, it| Ok((it, bank.look(it)?))))
        }
        _ => Err(Failure::mistake(
            "usage: bank serve BRANCH FIRST LAST | transfer FROM TO AMOUNT | audit COUNT",
        )
        .into()),
    }
}

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match run(&Vec::from_iter(arguments.iter().map(String::as_str))) {
        Ok(accounts) => {
            let show =
                |(number, Account { balance, version })| format!("{number}:{version}:{balance}");
            println!("{}", Vec::from_iter(accounts.into_iter().map(show)).join(" "));
            ExitCode::SUCCESS
        }
        Err(error) => {
            libtx::text::report("bank", &error);
            ExitCode::from(if matches!(error, Error::InDoubt { .. } | Error::Unfinished { .. }) {
                76
            } else {
                1
            })
        }
    }
}
