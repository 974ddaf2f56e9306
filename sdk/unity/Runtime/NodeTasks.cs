using System;
using System.Threading.Tasks;

namespace Amphora
{
    /// <summary>A node's calls as tasks, which complete inside Poll. A failure is an AmphoraException.</summary>
    public static class NodeTasks
    {
        /// <summary>The object, or null if there is none.</summary>
        public static Task<WorldObject> GetAsync(this Node node, string name, Mode mode = Mode.Fast) =>
            Then(node.Async(() => node.Get(name, mode)), First);

        public static Task<NodeEvent> PutAsync(this Node node, string name, byte[] value, Mode mode = Mode.Fast) => node.Async(() => node.Put(name, value, mode));

        public static Task<NodeEvent> DeleteAsync(this Node node, string name, Mode mode = Mode.Fast) => node.Async(() => node.Delete(name, mode));

        public static Task<NodeEvent> WriteAsync(this Node node, Write write, Mode mode = Mode.Fast) => node.Async(() => node.Write(write, mode));

        public static Task<NodeEvent> CommitAsync(this Node node, Write[] writes, string transactionId = null) => node.Async(() => node.Commit(writes, transactionId));

        public static Task<NodeEvent> ListAsync(this Node node, Query query) => node.Async(() => node.List(query));

        /// <summary>The id that the watch's events carry.</summary>
        public static Task<ulong> WatchAsync(this Node node, Query query) => Then(node.Async(() => node.Watch(query)), done => done.Id);

        /// <summary>The lock's id.</summary>
        public static Task<ulong> LockAsync(this Node node, string name, TimeSpan ttl, bool takeOver = false) =>
            Then(node.Async(() => node.Lock(name, ttl, takeOver)), done => done.Id);

        static WorldObject First(NodeEvent done) => done.Objects.Length > 0 ? done.Objects[0] : null;

        // With await, an engine's synchronization context would put this off until after Poll.
        static Task<T> Then<T>(Task<NodeEvent> call, Func<NodeEvent, T> shape) =>
            call.ContinueWith(done => shape(done.GetAwaiter().GetResult()), default(System.Threading.CancellationToken), TaskContinuationOptions.ExecuteSynchronously, TaskScheduler.Default);
    }
}
