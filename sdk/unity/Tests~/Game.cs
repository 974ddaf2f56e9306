// Drives the wrapper as a game would. Usage: Game INVITE FOLDER HOST:PORT

using System;
using System.Text;
using System.Threading;
using System.Threading.Tasks;
using Amphora;

sealed class Game : MarshalByRefObject
{
    static void Check(bool holds, string what)
    {
        if (!holds) throw new Exception(what);
    }

    static NodeEvent Await(Node node, EventKind kind, ulong id = 0, Code code = Code.Ok)
    {
        for (var deadline = DateTime.UtcNow.AddSeconds(40); DateTime.UtcNow < deadline; Thread.Sleep(1))
        {
            for (NodeEvent polled; (polled = node.Poll()) != null;)
            {
                if (polled.Kind != kind || polled.Id != id) continue;
                Check(polled.Code == code, $"{kind} ended as {polled.Code}: {polled.Message}");
                return polled;
            }
        }
        throw new TimeoutException($"no {kind}");
    }

    static void Throws(Code code, Action call)
    {
        try { call(); }
        catch (AmphoraException error) when (error.Code == code && error.Message.Length > 0) { return; }
        throw new Exception($"no {code}");
    }

    static NodeOptions Options(string[] arguments) =>
        new NodeOptions { Invite = arguments[0], Player = "Åsa 🐉", Data = arguments[1], Listen = arguments[2], At = new Position(10, 20) };

    static void Play(Node node)
    {
        var watch = node.Watch(new Query { Prefix = "/cs", Radius = 50 });
        Await(node, EventKind.Synced, watch);
        node.Write(new Write { Name = "/cs/coffre-é", Value = new byte[] { 1, 0, 2 }, At = new Position(11, 20), Ttl = TimeSpan.FromHours(1) }, Mode.Safe);
        var chest = Await(node, EventKind.Put, watch).Objects[0];
        Check(chest.Name == "/cs/coffre-%C3%A9" && chest.Writer == "Åsa 🐉" && chest.Value.Length == 3 && chest.At?.X == 11 && chest.ExpiresMs > chest.WrittenMs && chest.WrittenMs > 0 && node.Status.Player == chest.Writer, "the chest");
        Check(Await(node, EventKind.Done, node.Put("/cs/large", new byte[300000], Mode.Safe)).Durable, "a large value");
        var page = Await(node, EventKind.Done, node.List(new Query { Prefix = "/cs" })).Objects;
        Check(page.Length == 2 && page[0].Size == 300000 && page[1].Name == chest.Name && page[1].Value == null, "the list");
        node.Delete(chest.Name);
        Await(node, EventKind.Remove, watch);

        var sword = Await(node, EventKind.Done, node.Put("/guarded/cs/sword", Array.Empty<byte>())).Objects[0];
        var take = new[]
        {
            new Write { Action = WriteAction.Delete, Name = sword.Name, IfVersion = sword.Version },
            new Write { Name = "/players/Åsa 🐉/save/sword", Value = Encoding.UTF8.GetBytes("sharp"), IfAbsent = true },
        };
        Check(Await(node, EventKind.Done, node.Commit(take)).Objects.Length == 2, "the pick-up");
        Await(node, EventKind.Done, node.Commit(take), Code.Conflict);
        Throws(Code.BadName, () => node.Get("no slash"));
        Await(node, EventKind.Done, node.Reauthenticate("no ticket"), Code.Unauthenticated);
        Check(node.Status.Connected && node.Status.Members > 0, "the status");

        Throws(Code.BadRequest, () => node.SetUploadBudget(0));
        node.SetUploadBudget(60000);
        node.SetMetered(true);
        var calm = node.Watch(new Query { Prefix = "/cs/calm", Rate = 2 });
        Await(node, EventKind.Synced, calm);
        for (ulong sent = 0, received = 0; sent == 0 || received == 0; node.GetTraffic(out sent, out received))
        {
            node.Put("/cs/calm/x", new byte[1], Mode.Safe);
            Check(Await(node, EventKind.Put, calm).Objects[0].Size == 1, "a watch with a rate");
        }
        node.SetMetered(false);
        node.SetUploadBudget(null);
    }

    [ThreadStatic] static bool isPolling;

    static async Task<Code> FailureOf(Task call)
    {
        try { await call; }
        catch (AmphoraException error) { return error.Code; }
        return Code.Ok;
    }

    static async Task PlayWithTasks(Node node, WorldHost host)
    {
        await node.Joined;
        var held = await node.LockAsync("/guarded/lock", TimeSpan.FromMinutes(1));
        Check(isPolling, "a task completes inside Poll");
        var sword = new[] { new Write { Name = "/guarded/sword", Value = new byte[] { 7 }, IfAbsent = true } };
        await node.Async(() => node.Renew(held));
        await node.Async(() => node.CommitHolding(held, sword));
        Check((await node.GetAsync("/guarded/sword", Mode.Safe)).Value[0] == 7 && await node.GetAsync("/none") == null && isPolling, "the reads");
        Check(await FailureOf(node.CommitAsync(sword)) == Code.Conflict && await FailureOf(node.GetAsync("no slash")) == Code.BadName, "the failures");
        await node.Async(() => node.Unlock(held));

        var map = new byte[1500000];
        map[1400000] = 9;
        ulong upload = 0;
        var uploaded = node.Async(() => upload = node.Upload(new Write { Name = "/map" }, (ulong)map.Length, Mode.Safe));
        for (var pushed = 0; pushed < map.Length; await node.GetAsync("/none"))
        {
            pushed += node.Push(upload, new ArraySegment<byte>(map, pushed, map.Length - pushed));
            Check(node.Progress(upload) <= (ulong)pushed, "the progress");
        }
        Check((await uploaded).Durable, "the upload");
        var opened = await node.Async(() => node.Open("/map"));
        Check((await node.Async(() => node.Read(opened.Id, 1400000, 1))).Objects[0].Value[0] == 9, "a range");
        node.Close(opened.Id);

        const string save = "/players/ada/save/game";
        await node.PutAsync(save, new byte[] { 9 });
        Check((await node.Async(() => node.WriteOffline(new Write { Name = save, Value = new byte[2] }))).Durable, "a write that need not wait");
        var history = (await node.Async(() => node.History(save))).History;
        Check(history.Length == 2 && history[0].Size == 2 && history[1].Writer == "ada" && !history[1].Deleted, "the history");
        Check((await node.Async(() => node.GetVersion(save, history[1].Version))).Objects[0].Value[0] == 9, "an earlier version");
        await node.Async(() => node.Restore(save, history[1].Version, history[0].Version));
        var offer = (await node.Async(() => node.MakeOffer("bob", TimeSpan.FromMinutes(1), new[] { new Write { Name = "/guarded/sword", Owner = "bob" } }))).Offer;
        var seen = (await node.Async(() => node.InspectOffer(offer.Text))).Offer;
        Check(seen.From == "ada" && seen.To == "bob" && seen.Writes[0].Write.Owner == "bob" && seen.Writes[0].Write.IfVersion != null, "the offer");
        Check(await FailureOf(node.Async(() => node.Accept(offer.Text, replace: new[] { save }))) == Code.Forbidden, "another's offer");
        await node.Async(() => node.Withdraw(offer.Text));
        Check(await FailureOf(node.Async(() => node.ErasePlayer("bob"))) == Code.Forbidden, "an erasure");

        host.Stop();
        while (host.Status.State != WorldHostState.Stopped) await node.Async(node.ListQueue);
        var loaded = await node.Async(() => node.GetOffline(save));
        Check(loaded.Offline && loaded.Objects[0].Value[0] == 9, "a load without the world");
        var slots = await node.Async(() => node.ListOffline(new Query { Prefix = "/players/ada/save" }));
        Check(slots.Offline && Array.Exists(slots.Objects, slot => slot.Name == save), "a list without the world");
        var shield = new Write { Name = "/guarded/shield", IfAbsent = true };
var queued = (await node.Async(() => node.CommitOffline(new[] { new Write { Name = save, Value = new byte[3] }, shield }))).Queued;
        var queue = (await node.Async(node.ListQueue)).Queue;
        Check(queue[0].Id == queued && queue[0].Code == Code.Ok && queue[0].Writes[0].Size == 3 && queue[0].Writes[1].Write.IfAbsent, "the queue");
        await node.Async(() => node.Discard(queued.Value));
    }

    static void Host(string folder)
    {
        using (var host = new WorldHost(folder))
        {
            while (host.Status.State == WorldHostState.Starting) Thread.Sleep(1);
            Task unheard;
            using (var node = new Node(new NodeOptions { Invite = host.Status.OwnInvite, Player = "ada", Data = folder + "-ada", AllowOffline = true }))
            {
                var playing = PlayWithTasks(node, host);
                for (; !playing.IsCompleted; Thread.Sleep(1))
                {
                    isPolling = true;
                    for (NodeEvent polled; (polled = node.Poll()) != null;) Check(polled.Kind != EventKind.Done, "a task's result is no event");
                    isPolling = false;
                }
                playing.GetAwaiter().GetResult();
                unheard = node.PutAsync("/last", new byte[1]);
            }
            Check(FailureOf(unheard).Result == Code.OutcomeUnknown, "no task waits for ever");
        }
    }

#if !NET
    /// <summary>Runs in a domain of its own, and forgets its node as a script might.</summary>
    public void Forget(string[] arguments) => Await(new Node(Options(arguments)), EventKind.Joined);
#endif

    static void Main(string[] arguments)
    {
        using (var node = new Node(Options(arguments)))
        {
            Await(node, EventKind.Joined);
            Play(node);
        }
        Host(arguments[1] + "-hosted");
#if !NET
        // As Unity does when scripts reload. The rounds below need the port and the folder again.
        var scripts = AppDomain.CreateDomain("scripts");
        ((Game)scripts.CreateInstanceAndUnwrap(typeof(Game).Assembly.FullName, nameof(Game))).Forget(arguments);
        AppDomain.Unload(scripts);
#endif

        for (var round = 0; round < 100; round++)
        {
            var node = new Node(Options(arguments));
            if (round % 3 != 0) Await(node, EventKind.Joined);
            for (var call = 0; call < 10; call++)
            {
                node.Put("/rounds/cs", new[] { (byte)round }, Mode.Safe);
                node.Get("/rounds/cs", Mode.Parallel);
            }
            node.Dispose();
            node.Dispose();
            Throws(Code.StaleHandle, () => node.Poll());
        }
        var hidden = Options(arguments);
        hidden.HideAddress = true;
        using (var node = new Node(hidden))
        {
            Check(Await(node, EventKind.Done, node.Get("/rounds/cs", Mode.Safe)).Objects[0].Value[0] == 99, "the last round's write");
        }
        Console.WriteLine("C#: ok");
    }
}
