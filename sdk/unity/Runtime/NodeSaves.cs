using System;

namespace Amphora
{
    // History, offline play, offers, and a player's export and erasure. Async makes a task of any.
    public sealed partial class Node
    {
        const Mode Offline = (Mode)256;

        /// <summary>Lists a guarded object's versions: the present one or its deletion, and as many before it as its rule keeps.</summary>
        public ulong History(string name) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_history(handle, pins.Pin(name), out id));

        public ulong GetVersion(string name, string version) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_get_version(handle, pins.Pin(name), pins.Pin(version), out id));

        /// <summary>Writes one of those versions again. It is a conflict if the object is not at ifVersion or, with none, changes meanwhile.</summary>
        public ulong Restore(string name, string version, string ifVersion = null) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_restore(handle, pins.Pin(name), pins.Pin(version), pins.Pin(Amphora.Write.Condition(ifVersion)), out id));

        /// <summary>As Get, but it may answer from the node's folder. It needs AllowOffline.</summary>
        public ulong GetOffline(string name, Mode mode = Mode.Safe) => Get(name, mode | Offline);

        /// <summary>As List, but while the world is out of reach it gives the player's own objects from the node's folder. It needs AllowOffline.</summary>
        public ulong ListOffline(Query query) => Start((Native.Pins pins, out ulong id) =>
        {
            var native = query.ToNative(pins);
            return Native.amphora_list_offline(handle, ref native, out id);
        });

/// <summary>As Write, but it waits in the node's queue if it cannot be made now. It needs AllowOffline.</summary>
        public ulong WriteOffline(Write write) => Write(write, Mode.Safe | Offline);

        /// <summary>The same for a transaction.</summary>
        public ulong CommitOffline(Write[] writes, string transactionId = null) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_commit_offline(handle, Array.ConvertAll(writes, write => write.ToNative(pins)), (UIntPtr)writes.Length, pins.Pin(transactionId), out id));

        /// <summary>Lists the offline writes that have yet to be made.</summary>
        public ulong ListQueue() => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_queue(handle, out id));

        /// <summary>Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.</summary>
        public ulong Retry(ulong queued) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_retry(handle, queued, out id));

        public ulong Discard(ulong queued) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_discard(handle, queued, out id));

        /// <summary>Signs writes that one other player may commit with the rights of both, while the objects stay as they are. One that is to make a new object says IfAbsent.</summary>
        public ulong MakeOffer(string to, TimeSpan ttl, Write[] writes) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_offer(handle, pins.Pin(to), Amphora.Write.Milliseconds(ttl), Array.ConvertAll(writes, write => write.ToNative(pins)), (UIntPtr)writes.Length, out id));

        public ulong InspectOffer(string offer) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_inspect_offer(handle, pins.Pin(offer), out id));

        /// <summary>
        /// Commits an offer that is for this player. One that has expired, or has been withdrawn or accepted, is Forbidden.
        /// So is one that would replace or delete an object of this player's own that is not in replace.
        /// </summary>
        public ulong Accept(string offer, string transactionId = null, string[] replace = null) => Start((Native.Pins pins, out ulong id) =>
        {
            var names = Array.ConvertAll(replace ?? Array.Empty<string>(), name => pins.Pin(name));
            return Native.amphora_accept_replacing(handle, pins.Pin(offer), pins.Pin(transactionId), names, (UIntPtr)names.Length, out id);
        });

        public ulong Withdraw(string offer) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_withdraw(handle, pins.Pin(offer), out id));

        /// <summary>Writes all that the world has about a player to a ZIP file. It needs a ticket with the studio role, unless the player is this node's.</summary>
        public ulong ExportPlayer(string player, string path) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_export_player(handle, pins.Pin(player), pins.Pin(path), out id));

        /// <summary>Removes everything under a player's prefixes, with its history. It needs a ticket with the studio role.</summary>
        public ulong ErasePlayer(string player) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_erase_player(handle, pins.Pin(player), out id));
    }
}
