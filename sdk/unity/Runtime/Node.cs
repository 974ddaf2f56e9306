using System;

namespace Amphora
{
    /// <summary>
    /// A game's place in a world. Calls return an id at once, and Poll gives their results. Nothing
    /// calls back from another thread. Dispose it in OnDestroy; one that is forgotten is destroyed
    /// when its scripts are unloaded.
    /// </summary>
    public sealed class Node : IDisposable
    {
        readonly ulong handle;
        // What an event points to lasts only until the next poll or the destruction.
        readonly object polling = new object();

        /// <summary>Starts to join. An event of kind Joined tells how it went.</summary>
        public Node(NodeOptions options)
        {
            using (var pins = new Native.Pins())
            {
                var native = options.ToNative(pins);
                Native.Check(Native.amphora_create_with(ref native, options.HideAddress ? 1u : 0u, out handle));
            }
            try
            {
                SetMetered(options.Metered);
                SetUploadBudget(options.UploadBudget);
                if (options.DownloadLimit.HasValue) SetDownloadLimit(options.DownloadLimit);
            }
            catch (AmphoraException)
            {
                Native.amphora_destroy(handle);
                throw;
            }
            AppDomain.CurrentDomain.DomainUnload += OnUnload;
            AppDomain.CurrentDomain.ProcessExit += OnUnload;
        }

        public NodeStatus Status
        {
            get
            {
                Native.Status now;
                Native.Check(Native.amphora_status(handle, out now));
                return new NodeStatus { Player = now.Player.ToText(), Group = now.Group, Members = now.Members, Population = now.Population, Connected = now.Connected != 0, SuperPeer = now.SuperPeer != 0 };
            }
        }

        /// <summary>The next event, or null. An empty poll allocates nothing.</summary>
        public NodeEvent Poll()
        {
            lock (polling)
            {
                Native.Event polled;
                Native.Check(Native.amphora_poll(handle, out polled));
                return polled.Kind == (uint)EventKind.None ? null : new NodeEvent(polled);
            }
        }

        public void MoveTo(double x, double y) => Native.Check(Native.amphora_move_to(handle, x, y));

        /// <summary>Caps the bytes that the node sends in a second. Null lifts the cap.</summary>
        public void SetUploadBudget(ulong? bytesPerSecond) =>
            // The library takes 0 for none, so a 0 that is given must stay an error.
            Native.Check(Native.amphora_set_upload_budget(handle, bytesPerSecond.HasValue ? Math.Max(bytesPerSecond.Value, 1) : 0));

        /// <summary>Caps the bytes that the node downloads in an hour for others' sake. Null lifts the cap.</summary>
        public void SetDownloadLimit(ulong? bytesPerHour) => Native.Check(Native.amphora_set_download_limit(handle, bytesPerHour ?? ulong.MaxValue));

        /// <summary>Says whether the player pays for each byte, so that the node should hold nothing for others.</summary>
        public void SetMetered(bool metered) => Native.Check(Native.amphora_set_metered(handle, metered ? 1u : 0u));

        /// <summary>The bytes a second that the node has lately sent and received.</summary>
        public void GetTraffic(out ulong sent, out ulong received) => Native.Check(Native.amphora_traffic(handle, out sent, out received));

        /// <summary>Shows a fresh ticket for the node's player, as an event of kind TicketNeeded asks.</summary>
        public ulong Reauthenticate(string ticket) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_reauthenticate(handle, pins.Pin(ticket), out id));

        public ulong Put(string name, byte[] value, Mode mode = Mode.Fast) => Write(new Write { Name = name, Value = value }, mode);

        public ulong Delete(string name, Mode mode = Mode.Fast) => Write(new Write { Action = WriteAction.Delete, Name = name }, mode);

        public ulong Write(Write write, Mode mode = Mode.Fast) => Start((Native.Pins pins, out ulong id) =>
        {
            var native = write.ToNative(pins);
            return Native.amphora_write(handle, ref native, (uint)mode, out id);
        });

        /// <summary>Commits writes to guarded names, together or not at all. A repeat under the same id gets the first result.</summary>
        public ulong Commit(Write[] writes, string transactionId = null) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_commit(handle, Array.ConvertAll(writes, write => write.ToNative(pins)), (UIntPtr)writes.Length, pins.Pin(transactionId), out id));

        public ulong Get(string name, Mode mode = Mode.Fast) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_get(handle, pins.Pin(name), (uint)mode, out id));

        public ulong List(Query query) => Start((Native.Pins pins, out ulong id) =>
        {
            var native = query.ToNative(pins);
            return Native.amphora_list(handle, ref native, out id);
        });

        public ulong Watch(Query query) => Start((Native.Pins pins, out ulong id) =>
        {
            var native = query.ToNative(pins);
            return query.Rate.HasValue
                ? Native.amphora_watch_at_rate(handle, ref native, query.Rate.Value, out id)
                : Native.amphora_watch(handle, ref native, out id);
        });

        public void Unwatch(ulong watch) => Native.Check(Native.amphora_unwatch(handle, watch));

        /// <summary>Starts to leave without waiting. After an event of kind Left, Dispose is instant.</summary>
        public void Leave() => Native.Check(Native.amphora_leave(handle));

        /// <summary>Finishes the calls made so far, leaves, and joins the node's threads.</summary>
        public void Dispose()
        {
            AppDomain.CurrentDomain.DomainUnload -= OnUnload;
            AppDomain.CurrentDomain.ProcessExit -= OnUnload;
            lock (polling) Native.amphora_destroy(handle);
        }

        void OnUnload(object sender, EventArgs arguments) => Dispose();

        delegate uint Call(Native.Pins pins, out ulong id);

        static ulong Start(Call call)
        {
            using (var pins = new Native.Pins())
            {
                ulong id;
                Native.Check(call(pins, out id));
                return id;
            }
        }
    }
}
