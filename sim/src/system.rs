//! The C library's clocks, waits and randomness, replaced for a thread that is being simulated.
//!
//! A program's own symbols come before the C library's, so std, tokio and every other crate get these. On any other
//! thread they pass the call on.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_long, c_uint, c_void};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// What the clocks read when a simulation begins: a day of uptime, and the start of 2030.
const UPTIME: Duration = Duration::from_secs(24 * 3600);
const UNIX_TIME: Duration = Duration::from_secs(1_893_456_000);
/// What a round of the runtime's tasks takes, so that a task which spins still sees time pass.
const ROUND: Duration = Duration::from_micros(10);

thread_local! {
    /// The virtual time since the simulation began, if there is one.
    static ELAPSED: Cell<Option<Duration>> = const { Cell::new(None) };
    static RANDOM: RefCell<Option<Xoshiro256PlusPlus>> = const { RefCell::new(None) };
}

/// From now on, this thread's time is virtual, and all its randomness follows from `seed`.
pub(crate) fn begin(seed: u64) {
    ELAPSED.set(Some(Duration::ZERO));
    RANDOM.set(Some(Xoshiro256PlusPlus::seed_from_u64(seed)));
}

pub(crate) fn is_simulated() -> bool {
    ELAPSED.get().is_some()
}

/// The C library's own function of a name, with the given type.
macro_rules! real {
    ($name:literal: $type:ty) => {{
        // A lock would call `syscall`.
        static FOUND: std::sync::atomic::AtomicPtr<std::ffi::c_void> =
            std::sync::atomic::AtomicPtr::new(std::ptr::null_mut());
        if FOUND.load(std::sync::atomic::Ordering::Relaxed).is_null() {
            FOUND.store(libc::dlsym(libc::RTLD_NEXT, $name.as_ptr()), std::sync::atomic::Ordering::Relaxed);
        }
        std::mem::transmute::<*mut std::ffi::c_void, $type>(FOUND.load(std::sync::atomic::Ordering::Relaxed))
    }};
}
pub(crate) use real;

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    let is_wall = [libc::CLOCK_REALTIME, libc::CLOCK_REALTIME_COARSE].contains(&clock);
    // SAFETY: the type is the function's, and the caller's pointer may be written.
    unsafe {
        let Some(now) = ELAPSED.get().map(|elapsed| elapsed + if is_wall { UNIX_TIME } else { UPTIME }) else {
            return real!(c"clock_gettime": unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> c_int)(
                clock, time,
            );
        };
        ((*time).tv_sec, (*time).tv_nsec) = (now.as_secs() as _, now.subsec_nanos().into());
    }
    0
}

/// Where the runtime waits for its next timer. No socket is open, so only the runtime itself can have sent an event.
#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(poll: c_int, events: *mut libc::epoll_event, most: c_int, wait: c_int) -> c_int {
    // SAFETY: the type is the function's, and the arguments are the caller's.
    let count = unsafe {
        let real = real!(c"epoll_wait": unsafe extern "C" fn(c_int, *mut libc::epoll_event, c_int, c_int) -> c_int);
        real(poll, events, most, if is_simulated() { 0 } else { wait })
    };
    if let Some(elapsed) = ELAPSED.get().filter(|_| count == 0) {
        let wait = u64::try_from(wait).expect("every task waits, and none for a timer");
        ELAPSED.set(Some(elapsed + Duration::from_millis(wait).max(ROUND)));
    }
    count
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(bytes: *mut c_void, count: usize, flags: c_uint) -> isize {
    // SAFETY: these are the system call's arguments.
    unsafe { syscall(libc::SYS_getrandom, bytes as usize, count, flags as usize, 0, 0, 0) as isize }
}

/// An older `getrandom` crate comes this way. On x86-64 and AArch64, Linux passes variadic integers like any others.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
    // SAFETY: the type is the function's, and the caller's `a` points to `b` bytes that may be written.
    unsafe {
        if number != libc::SYS_getrandom || !is_simulated() || b == 0 {
            return real!(c"syscall": unsafe extern "C" fn(c_long, ...) -> c_long)(number, a, b, c, d, e, f);
        }
        let bytes = std::slice::from_raw_parts_mut(a as *mut u8, b);
        RANDOM.with_borrow_mut(|random| random.iter_mut().for_each(|random| random.fill_bytes(bytes)));
    }
    b as c_long
}
