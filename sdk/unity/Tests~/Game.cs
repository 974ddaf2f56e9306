// Drives the wrapper as a game would. Usage: Game INVITE FOLDER HOST:PORT

using System;
using System.Text;
using System.Threading;
using Amphora;

public sealed class Game : MarshalByRefObject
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

        var sword = Await(node, EventKind.Done, node.Put("/guarded/cs/sword", new byte[0])).Objects[0];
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

    /// <summary>Runs in a domain of its own, and forgets its node as a script might.</summary>
    public void Forget(string[] arguments) => Await(new Node(Options(arguments)), EventKind.Joined);

    static void Main(string[] arguments)
    {
        using (var node = new Node(Options(arguments)))
        {
            Await(node, EventKind.Joined);
            Play(node);
        }
        // As Unity does when scripts reload. The rounds below need the port and the folder again.
        var scripts = AppDomain.CreateDomain("scripts");
        ((Game)scripts.CreateInstanceAndUnwrap(typeof(Game).Assembly.FullName, nameof(Game))).Forget(arguments);
        AppDomain.Unload(scripts);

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
