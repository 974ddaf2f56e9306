using System;
using System.Collections.Generic;
using System.Threading.Tasks;

namespace Amphora
{
    /// <summary>
    /// A game's place in a world. Calls return an id at once, and Poll gives their results; those of NodeTasks return a task. Nothing
    /// calls back from another thread. Dispose it in OnDestroy; one that is forgotten is destroyed
    /// when its scripts are unloaded.
    /// </summary>
    public sealed partial class Node : IDisposable
    {
        readonly ulong handle;
        // What an event points to lasts only until the next poll or the destruction.
        readonly object polling = new object();
        readonly Dictionary<ulong, TaskCompletionSource<NodeEvent>> tasks = new Dictionary<ulong, TaskCompletionSource<NodeEvent>>();
        readonly TaskCompletionSource<NodeEvent> joined = new TaskCompletionSource<NodeEvent>();

        /// <summary>Starts to join. An event of kind Joined tells how it went.</summary>
        public Node(NodeOptions options)
        {
            using (var pins = new Native.Pins())
            {
                var native = options.ToNative(pins);
                Native.Check(Native.amphora_create_with(ref native, (options.HideAddress ? 1u : 0u) | (options.AllowOffline ? 2u : 0u), out handle));
            }
            try
            {
                SetMetered(options.Metered);
                SetUploadBudget(options.UploadBudget);
                if (options.DownloadLimit.HasValue) SetDownloadLimit(options.DownloadLimit);
            }
            catch (AmphoraException)
            {
                _ = Native.amphora_destroy(handle);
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

        /// <summary>
        /// The next event, or null. It also completes the tasks whose calls have ended, and gives no
        /// event for those. An empty poll allocates nothing.
        /// </summary>
        public NodeEvent Poll()
        {
            while (true)
            {
                NodeEvent next;
                TaskCompletionSource<NodeEvent> task = null;
                lock (polling)
                {
                    Native.Event polled;
                    Native.Check(Native.amphora_poll(handle, out polled));
                    if (polled.Kind == (uint)EventKind.None) return null;
                    var details = default(Native.Details);
                    if (polled.Kind == (uint)EventKind.Done) Native.Check(Native.amphora_details(handle, out details));
                    next = new NodeEvent(polled, details);
                    if (next.Kind == EventKind.Done && tasks.TryGetValue(next.Id, out task)) tasks.Remove(next.Id);
                }
                // Outside the lock, since the game's code runs on from here.
                if (next.Kind == EventKind.Joined) Complete(joined, next);
                if (task == null) return next;
                Complete(task, next);
            }
        }

        /// <summary>Completes in the Poll that gives the event Joined.</summary>
        public Task Joined => joined.Task;

        /// <summary>
        /// Starts any call as a task, as in <c>node.Async(() => node.Get(name))</c>. It completes inside
        /// Poll, so never wait for it on the thread that polls. A failure is an AmphoraException.
        /// </summary>
        public Task<NodeEvent> Async(Func<ulong> call)
        {
            var task = new TaskCompletionSource<NodeEvent>();
            try
            {
                lock (polling) tasks.Add(call(), task);
            }
            catch (AmphoraException error)
            {
                task.SetException(error);
            }
            return task.Task;
        }

        static void Complete(TaskCompletionSource<NodeEvent> task, NodeEvent ended)
        {
            if (ended.Code == Code.Ok) task.TrySetResult(ended);
            else task.TrySetException(new AmphoraException(ended.Code, ended.Message, ended.Objects.Length > 0 ? ended.Objects[0] : null));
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

        /// <summary>Takes a lock under a guarded name. Once the call has ended well, its id is the lock's. takeOver takes it from this player's other device.</summary>
        public ulong Lock(string name, TimeSpan ttl, bool takeOver = false) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_lock(handle, pins.Pin(name), Amphora.Write.Milliseconds(ttl), takeOver ? 1u : 0u, out id));

        public ulong Renew(ulong held) => Start((Native.Pins pins, out ulong id) => Native.amphora_renew(handle, held, out id));

        public ulong Unlock(ulong held) => Start((Native.Pins pins, out ulong id) => Native.amphora_unlock(handle, held, out id));

        /// <summary>As Commit, but only while the lock is still held.</summary>
        public ulong CommitHolding(ulong held, Write[] writes, string transactionId = null) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_commit_holding(handle, held, Array.ConvertAll(writes, write => write.ToNative(pins)), (UIntPtr)writes.Length, pins.Pin(transactionId), out id));

        /// <summary>Starts a write whose value, of so many bytes, is given by Push.</summary>
        public ulong Upload(Write write, ulong size, Mode mode = Mode.Fast) => Start((Native.Pins pins, out ulong id) =>
        {
            var native = write.ToNative(pins);
            return Native.amphora_upload(handle, ref native, size, (uint)mode, out id);
        });

        /// <summary>Gives an upload its next bytes, and returns how many it took. Offer the rest in a later frame.</summary>
        public int Push(ulong upload, ArraySegment<byte> bytes) => (int)Start((Native.Pins pins, out ulong count) =>
        {
            UIntPtr taken;
            var part = new Native.Bytes { Data = pins.Pin(bytes.Array).Data + bytes.Offset, Length = (UIntPtr)bytes.Count };
            var code = Native.amphora_push(handle, upload, part, out taken);
            count = taken.ToUInt64();
            return code;
        });

        /// <summary>The bytes of a large write under way that have arrived at their holders.</summary>
        public ulong Progress(ulong call) => Start((Native.Pins pins, out ulong arrived) => Native.amphora_progress(handle, call, out arrived));

        /// <summary>Finds an object without its value. If the call ends with one, its id is for Read and Close.</summary>
        public ulong Open(string name, Mode mode = Mode.Fast) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_open(handle, pins.Pin(name), (uint)mode, out id));

        public ulong Read(ulong value, ulong offset, ulong length) => Start((Native.Pins pins, out ulong id) =>
            Native.amphora_read(handle, value, offset, length, out id));

        /// <summary>Forgets an open value, a lock or an upload that lacks bytes.</summary>
        public void Close(ulong id) => Native.Check(Native.amphora_close(handle, id));

        /// <summary>Starts to leave without waiting. After an event of kind Left, Dispose is instant.</summary>
        public void Leave() => Native.Check(Native.amphora_leave(handle));

        /// <summary>Finishes the calls made so far, leaves, and joins the node's threads.</summary>
        public void Dispose()
        {
            AppDomain.CurrentDomain.DomainUnload -= OnUnload;
            AppDomain.CurrentDomain.ProcessExit -= OnUnload;
            List<TaskCompletionSource<NodeEvent>> unheard;
            lock (polling)
            {
                _ = Native.amphora_destroy(handle);
                unheard = new List<TaskCompletionSource<NodeEvent>>(tasks.Values);
                tasks.Clear();
            }
            joined.TrySetCanceled();
            unheard.ForEach(task => task.SetException(new AmphoraException(Code.OutcomeUnknown, "the node was disposed before this call's result was polled")));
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
