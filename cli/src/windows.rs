//! Being told that the console is closing or the user's session is ending.
#![allow(unsafe_code)]

use std::sync::mpsc;
use std::{io, ptr};

use futures::FutureExt;
use futures::future::select_all;
use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_logoff, ctrl_shutdown};
use tokio::sync::Notify;
use windows_sys::Win32::Foundation::{HWND, LPARAM, LRESULT, WPARAM};
use windows_sys::Win32::Media::timeBeginPeriod;
use windows_sys::Win32::UI::WindowsAndMessaging::{
    CreateWindowExW, DefWindowProcW, DispatchMessageW, GetMessageW, MSG, RegisterClassW, WM_CLOSE, WM_ENDSESSION,
    WNDCLASSW,
};
use windows_sys::w;

static ENDING: Notify = Notify::const_new();

/// Returns at Ctrl-C, or when the process is about to be ended. Windows then gives it five seconds.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    macro_rules! signals {
        ($($listen:ident),*) => { [$({ let mut signal = $listen()?; async move { _ = signal.recv().await }.boxed() }),*] };
    }
    let signals = signals![ctrl_c, ctrl_break, ctrl_close, ctrl_logoff, ctrl_shutdown];
    let (opening, opened) = mpsc::sync_channel(0);
    std::thread::Builder::new().name("session".into()).spawn(|| watch_session(opening))?;
    // A session that ended before the window was open would go unheard.
    let _ = opened.recv();
    Ok(select_all(signals.into_iter().chain([ENDING.notified().boxed()])).map(drop))
}

/// Pacing needs timers of a millisecond, which a game has asked for already.
pub(crate) fn sharpen_timers() {
    // SAFETY: it takes no pointer, and holds until the process ends.
    unsafe { timeBeginPeriod(1) };
}

/// Only a service hears of a logoff or a shutdown through its console. Any other program needs a window, which may be hidden.
/// `opening` is dropped once it is open.
fn watch_session(opening: mpsc::SyncSender<()>) {
    let class = WNDCLASSW { lpfnWndProc: Some(on_message), lpszClassName: w!("Amphora"), ..Default::default() };
    let (name, none, mut message) = (class.lpszClassName, ptr::null_mut(), MSG::default());
    // SAFETY: the name is static, and the window and `message` belong to this thread.
    unsafe {
        RegisterClassW(&class);
        let window = CreateWindowExW(0, name, name, 0, 0, 0, 0, 0, none, none, none, ptr::null());
        drop(opening);
        while !window.is_null() && GetMessageW(&mut message, none, 0, 0) > 0 {
            DispatchMessageW(&message);
        }
    }
}

unsafe extern "system" fn on_message(window: HWND, message: u32, is_ending: WPARAM, more: LPARAM) -> LRESULT {
    if (message == WM_ENDSESSION && is_ending != 0) || message == WM_CLOSE {
        ENDING.notify_one();
        // The process may be ended as soon as this returns, so it ends itself first.
        loop {
            std::thread::park();
        }
    }
    // SAFETY: these are the system's own arguments.
    unsafe { DefWindowProcW(window, message, is_ending, more) }
}
