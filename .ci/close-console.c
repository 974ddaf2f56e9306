/* Tells every amphora.exe of this Wine that its console is closing, the way that Windows does: by a thread in the process. */
#include <windows.h>
#include <tlhelp32.h>

int main(void) {
    LPTHREAD_START_ROUTINE routine = (LPTHREAD_START_ROUTINE)(void (*)(void))GetProcAddress(GetModuleHandleA("kernelbase.dll"), "CtrlRoutine");
    HANDLE all = CreateToolhelp32Snapshot(TH32CS_SNAPPROCESS, 0);
    PROCESSENTRY32 process = {.dwSize = sizeof process};
    int told = 0;
    for (BOOL more = Process32First(all, &process); more && routine; more = Process32Next(all, &process)) {
        if (lstrcmpiA(process.szExeFile, "amphora.exe") != 0) continue;
        HANDLE target = OpenProcess(PROCESS_ALL_ACCESS, FALSE, process.th32ProcessID);
        told += CreateRemoteThread(target, NULL, 0, routine, (void *)CTRL_CLOSE_EVENT, 0, NULL) != NULL;
    }
    return told ? 0 : 1;
}
