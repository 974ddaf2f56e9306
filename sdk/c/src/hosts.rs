//! Hosting a world from inside a game. Without the cargo feature `host`, the functions are there and `amphora_host` fails.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::boundary::{Failure, Result, bad, check_reserved, given, guard};
use crate::nodes::next_handle;
use crate::types::*;

/// A state, a code, and the message and invites that go with them.
type State = (u32, u32, [String; 3]);

trait Hosting: Send {
    fn state(&self) -> State;
    fn stop(&mut self);
}

/// A host, with the state that was last lent.
type Slot = (Box<dyn Hosting>, State);

static HOSTS: Mutex<BTreeMap<u64, Slot>> = Mutex::new(BTreeMap::new());

fn stale(handle: u64) -> Failure {
    Failure(AMPHORA_STALE_HANDLE, format!("there is no host with handle {handle}; it may have been destroyed"))
}

#[cfg(feature = "host")]
impl Hosting for amphora::polled::Host {
    fn state(&self) -> State {
        use amphora::polled::HostState;
        match self.state() {
            HostState::Up { invite, own_invite, backup_fault, .. } => {
                let message = backup_fault.map(|fault| format!("the world's backups are failing: {fault}"));
                (AMPHORA_HOST_UP, AMPHORA_OK, [message.unwrap_or_default(), invite, own_invite])
            }
            HostState::Stopped => (AMPHORA_HOST_STOPPED, AMPHORA_OK, Default::default()),
            HostState::Failed(error) => {
                let Failure(code, message) = error.into();
                (AMPHORA_HOST_STOPPED, code, [message, String::new(), String::new()])
            }
            _ => (AMPHORA_HOST_STARTING, AMPHORA_OK, Default::default()),
        }
    }

    fn stop(&mut self) {
        self.stop();
    }
}

#[cfg(feature = "host")]
fn start([data, world, listen, advertise]: [Option<String>; 4], loosen: bool) -> Result<Box<dyn Hosting>> {
    use amphora::DirectoryBuilder;
    let mut builder = amphora::Directory::builder(data.ok_or_else(|| bad("a world needs a folder"))?);
    builder = world.map(|world| world.parse()).transpose()?.into_iter().fold(builder, DirectoryBuilder::world);
    builder = listen.into_iter().fold(builder, DirectoryBuilder::listen);
    builder = advertise.into_iter().fold(builder, DirectoryBuilder::advertise);
    Ok(Box::new(amphora::polled::Host::start(builder.loosen(loosen))?))
}

#[cfg(not(feature = "host"))]
fn start(_: [Option<String>; 4], _: bool) -> Result<Box<dyn Hosting>> {
    Err(Failure(AMPHORA_LOCAL, "this library cannot host; build it with the cargo feature `host`".into()))
}

/// Starts to create or reopen a world, on a thread of its own. `amphora_host_status` tells how that goes.
///
/// # Safety
/// The options' bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_host(options: Option<&AmphoraHostOptions>, host: Option<&mut u64>) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { amphora_host_with(options, 0, host) }
}

/// The same, with `flags` as 0 or `AMPHORA_LOOSEN`.
///
/// # Safety
/// The options' bytes are readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_host_with(
    options: Option<&AmphoraHostOptions>,
    flags: u32,
    host: Option<&mut u64>,
) -> u32 {
    guard(|| {
        if flags & !AMPHORA_LOOSEN != 0 {
            return Err(bad("a flag is set that this library does not know"));
        }
        let (options, host) = (given(options)?, given(host)?);
        check_reserved(&options.reserved)?;
        // SAFETY: the caller's promise.
        let [data, world, listen, advertise] =
            [options.data, options.world, options.listen, options.advertise].map(|text| unsafe { text.to_text() });
        let started = start([data?, world?, listen?, advertise?], flags == AMPHORA_LOOSEN)?;
        *host = next_handle();
        HOSTS.lock().insert(*host, (started, State::default()));
        Ok(())
    })
}

/// The world as it is now. What the status points to lasts until the next call on this host.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_host_status(host: u64, status: Option<&mut AmphoraHostStatus>) -> u32 {
    guard(|| {
        let mut hosts = HOSTS.lock();
        let (hosting, lent) = hosts.get_mut(&host).ok_or_else(|| stale(host))?;
        *lent = hosting.state();
        let [message, invite, own_invite] = lent.2.each_ref().map(|text| text.as_bytes().into());
        *given(status)? =
            AmphoraHostStatus { state: lent.0, code: lent.1, message, invite, own_invite, reserved: [0; 4] };
        Ok(())
    })
}

/// Starts to stop the world gracefully. Let the host's own node leave first.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_host_stop(host: u64) -> u32 {
    guard(|| HOSTS.lock().get_mut(&host).map(|(hosting, _)| hosting.stop()).ok_or_else(|| stale(host)))
}

/// Stops the world and joins its threads, which takes no time after `AMPHORA_HOST_STOPPED`. On return its folder is free.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_host_destroy(host: u64) -> u32 {
    guard(|| {
        let taken = HOSTS.lock().remove(&host);
        taken.map(drop).ok_or_else(|| stale(host))
    })
}
