"""The bytes that each device holds, by the compiler's count, as a problem is split among more.

python -m benchmarks.sharding
"""

from tests.sharding.test_sharding import free_address, outputs, start

SIDE, NAMES = 1024, "4dvar,letkf"


def main() -> None:
    for devices, processes in (2, 1), (4, 1), (8, 1), (1, 2):
        address = free_address()
        places = [(address, index) for index in range(processes)] if processes > 1 else [()]
        started = [start(devices, SIDE, NAMES, *place, module="whole") for place in places]
        results = outputs(*started)[0].values()
        cells = [f"{each['bytes'] / 2**20:.0f} | {each['error']:.0e}" for each in results]
        print(f"| {devices * processes} | {processes} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
