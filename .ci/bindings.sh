#!/usr/bin/env bash
# Real C, C# and Lua programs against the C ABI, shared and static. The release's own run too.
# shellcheck source=.ci/world.sh
. .ci/world.sh
libraries="$(dirname "$AMPHORA")"

compile=(gcc -std=c11 -Wall -Wextra -Wpedantic -Werror -fanalyzer -Isdk/c/include sdk/c/tests/game.c)
"${compile[@]}" -o "$SCRATCH/shared" -L"$libraries" -lamphora_c
"${compile[@]}" -o "$SCRATCH/static" "$libraries/libamphora_c.a" -lpthread -ldl -lm
"${compile[@]/game.c/host.c}" -o "$SCRATCH/host" -L"$libraries" -lamphora_c
# With no source of packages, since it needs none.
"$DOTNET_ROOT/dotnet" build --nologo -v quiet --disable-build-servers --source "$SCRATCH" --artifacts-path "$SCRATCH/artifacts" -o "$SCRATCH/net" 'sdk/unity/Tests~/Game.csproj'
g++ -Wall -Wextra -Werror -fsyntax-only -x c++ sdk/c/include/amphora.h
mcs -warn:4 -warnaserror -out:"$SCRATCH/Game.exe" sdk/unity/Runtime/*.cs 'sdk/unity/Tests~/Game.cs'
gcc -I"$RELEASED/sdk/c/include" "$RELEASED/sdk/c/tests/game.c" -o "$SCRATCH/released" -L"$libraries" -lamphora_c
# It queues the creation of an object that it knows to exist, which by the changelog now fails at once.
sed 's|, sword\[0\] }|, new Write { Name = "/guarded/shield", IfAbsent = true } }|' "$RELEASED/sdk/unity/Tests~/Game.cs" >"$SCRATCH/Released.cs"
mcs -out:"$SCRATCH/Released.exe" sdk/unity/Runtime/*.cs "$SCRATCH/Released.cs"

# play NAME PORT PROGRAM...: each has a world of its own. The ports are below those that the system hands out.
play() {
    start "$1" "$AMPHORA" dev --peers 1 --http 127.0.0.1:0
    LD_LIBRARY_PATH="$libraries" timeout 600 "${@:3}" "$(ready "$1" .invite)" "$SCRATCH/$1-données" "127.0.0.1:$2" &
    games+=($!)
}
games=()
play shared 17601 "$SCRATCH/shared"
play static 17602 "$SCRATCH/static"
play mono 17603 env LANG=C.UTF-8 mono "$SCRATCH/Game.exe"
play released 17604 "$SCRATCH/released"
play released-mono 17605 env LANG=C.UTF-8 mono "$SCRATCH/Released.exe"
play dotnet 17606 "$DOTNET_ROOT/dotnet" "$SCRATCH/net/Game.dll"
for game in "${games[@]}"; do wait "$game"; done

LD_LIBRARY_PATH="$libraries" timeout 300 "$SCRATCH/host" "$SCRATCH/hôte"
LD_LIBRARY_PATH="$libraries" LUA_PATH='sdk/love/?.lua;sdk/love/?/init.lua' timeout 300 luajit sdk/love/tests/module.lua "$SCRATCH/lua"
