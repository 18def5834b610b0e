"""Writes a survey as each outside program would, sharing no code with the readers."""

import json
import zipfile

import numpy as np
import scipy.io

from localizer.arrays import offsets_of
from localizer.maps.survey import Rays, Survey
from tests.scenes import courtyard

HEADINGS = ["x_m", "y_m", "z_m", *courtyard(1, 1).rays.columns()]
V4_KEYS = {
    "delay": "delay_s",
    "power": "power_db",
    "phase": "phase_deg",
    "aod_az": "aod_azimuth_deg",
    "aod_el": "aod_zenith_deg",
    "aoa_az": "aoa_azimuth_deg",
    "aoa_el": "aoa_zenith_deg",
}


def scene(**where):
    """Twelve receivers with phases: the second has no ray and the third has one."""
    whole = courtyard(4, 3, 2.5, **where)
    counts = np.diff(whole.rays.offsets)
    slot = np.arange(whole.rays.offsets[-1]) - np.repeat(whole.rays.offsets[:-1], counts)
    wanted = counts.copy()
    wanted[1:3] = (0, 1)
    columns = {k: v[slot < np.repeat(wanted, counts)] for k, v in whole.rays.columns().items()}
    columns["phase_deg"] = np.linspace(-170, 170, wanted.sum())
    return Survey(**vars(whole) | {"rays": Rays(offsets=offsets_of(wanted), **columns)})


def changed(survey, **columns):
    rays = Rays(offsets=survey.rays.offsets, **survey.rays.columns() | columns)
    return Survey(**vars(survey) | {"rays": rays})


def each_receiver(survey):
    for position_m, start, end in zip(
        survey.position_m, survey.rays.offsets, survey.rays.offsets[1:], strict=False
    ):
        yield position_m, {k: v[start:end].astype(float) for k, v in survey.rays.columns().items()}


def rows_of(survey):
    """[ray, heading]"""
    position_m = np.repeat(survey.position_m, np.diff(survey.rays.offsets), axis=0)
    return np.column_stack([position_m, *survey.rays.columns().values()])


def assert_same_rays(read, written, *, without=()):
    def ordered(survey):
        rows = rows_of(survey)
        rows = rows[np.lexsort([rows[:, 3], *rows[:, :3].round(3).T])]
        return np.delete(rows, [HEADINGS.index(name) for name in without], axis=1)

    np.testing.assert_allclose(ordered(read), ordered(written), rtol=3e-6, atol=1e-13)


def csv_text(survey, headings=HEADINGS, rows=None):
    rows = rows_of(survey) if rows is None else rows
    return "".join(f"{','.join(map(str, row))}\n" for row in [headings, *rows.tolist()])


def write_csv(folder, survey, name="rays.csv"):
    (folder / name).write_text(csv_text(survey))
    return folder / name


def write_v4(folder, links, *, ending="npz", tracer="Remcom Wireless Insite", sets=None):
    """`links` maps (transmitter set, point, receiver set) to a survey."""
    folder.mkdir(parents=True, exist_ok=True)
    described = {}
    for (tx_set, point, rx_set), survey in links.items():
        described.setdefault(rx_set, {"name": f"grid {rx_set}", "is_tx": False, "is_rx": True})
        described[tx_set] = {"name": f"BS{tx_set}", "is_tx": True, "is_rx": True}
        counts = np.diff(survey.rays.offsets)
        matrices = {"rx_pos": survey.position_m, "tx_pos": np.array(survey.station_position_m)}
        for key, name in V4_KEYS.items():
            matrices[key] = np.full((len(survey), counts.max()), np.nan)
            matrices[key][np.arange(counts.max()) < counts[:, None]] = getattr(survey.rays, name)
        for key, matrix in matrices.items():
            path = folder / f"{key}_t{tx_set:03}_tx{point:03}_r{rx_set:03}.{ending}"
            save = {
                "npz": lambda path, named: np.savez_compressed(path, **named),
                "npy": lambda path, named: np.save(path, *named.values()),
                "mat": scipy.io.savemat,
            }[ending]
            save(path, {key: matrix.astype(np.float32)})
    params = {
        "rt_params": {"frequency": 3.5e9, "raytracer_name": tracer},
        "txrx_sets": {
            f"txrx_set_{number}": {
                "id": number,
                "num_ant": 1,
                **one,
                **(sets or {}).get(number, {}),
            }
            for number, one in described.items()
        },
    }
    (folder / "params.json").write_text(json.dumps(params))
    return folder


def old_params(survey, stations, tx_power_dbm):
    return {
        "carrier_freq": 3.5e9,
        "transmit_power": tx_power_dbm,
        "num_BS": stations,
        "user_grids": [[1, 1, len(survey)]],
    }


def write_v3(folder, *surveys, chunk=100, tx_power_dbm=0.0, key="channels", tx_loc=True, **saving):
    folder.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(folder / "params.mat", old_params(surveys[0], len(surveys), tx_power_dbm))
    order = ["phase", "delay", "power", "aoa_az", "aoa_el", "aod_az", "aod_el"]
    for number, survey in enumerate(surveys, start=1):
        cells = np.empty(len(survey), object)
        for receiver, (_, rays) in enumerate(each_receiver(survey)):
            rays["power_db"] += tx_power_dbm
            rows = [*(rays[V4_KEYS[name]] for name in order), 0 * rays["delay_s"]]
            cells[receiver] = {"p": np.array(rows, np.float32)}
        locations = np.column_stack([survey.position_m, np.zeros((len(survey), 2))])
        for first in range(0, len(survey), chunk):
            end = min(first + chunk, len(survey))
            content = {key: cells[first:end], "rx_locs": locations[first:end]}
            content |= {"tx_loc": survey.station_position_m} if tx_loc else {}
            scipy.io.savemat(folder / f"BS{number}_UE_{first}-{end}.mat", content, **saving)
        stations = [[*one.station_position_m, 0, 0] for one in surveys]
        scipy.io.savemat(folder / f"BS{number}_BS.mat", {"rx_locs": stations})
    return folder


def write_v2(folder, survey, *, tx_power_dbm=0.0):
    folder.mkdir(parents=True, exist_ok=True)
    survey = changed(survey, power_db=survey.rays.power_db + tx_power_dbm)
    files = {"params": old_params(survey, 1, tx_power_dbm)}
    for kind, first, second in [
        ("CIR", "phase_deg", "delay_s"),
        ("DoD", "aod_azimuth_deg", "aod_zenith_deg"),
        ("DoA", "aoa_azimuth_deg", "aoa_zenith_deg"),
    ]:
        vector = [len(survey)]
        for number, (_, rays) in enumerate(each_receiver(survey), start=1):
            vector += [number, len(rays[first])]
            for path, group in enumerate(
                zip(rays[first], rays[second], rays["power_db"], strict=True)
            ):
                vector += [path + 1, *group]
        files[f"1.{kind}"] = {"any_name": vector}
    distance_m = np.linalg.norm(survey.position_m - survey.station_position_m, axis=1)
    files["1.PL"] = {"PL": np.column_stack([distance_m, 0 * distance_m])}
    files["Loc"] = {"Loc": np.column_stack([1 + np.arange(len(survey)), survey.position_m])}
    files["TX_Loc"] = {"TX_Loc": [[1, *survey.station_position_m]]}
    for name, content in files.items():
        scipy.io.savemat(folder / f"town.{name}.mat", content, do_compression=True)
    return folder


def paths_text(survey, *, name="BS1", comments=18, phase=True, chain=("R",)):
    lines = [f"# <Transmitter Set: Tx: 1 {name} - Point 1> "] + ["#\t<filler>"] * comments
    lines = [*lines[:comments], str(len(survey))]
    order = ["power", "phase", "delay", "aoa_el", "aoa_az", "aod_el", "aod_az"]
    for number, (position_m, rays) in enumerate(each_receiver(survey), start=1):
        count = len(rays["delay_s"])
        lines += [f"  {number} {count}", *["-70 0.1E-06 0.2E-08"] * bool(count)]
        for path in range(count):
            values = [rays[V4_KEYS[key]][path] for key in order if phase or key != "phase"]
            codes = chain if path else ()
            lines.append(f"{path + 1} {len(codes)} " + "   ".join(f"{v:.8E}" for v in values))
            lines.append("-".join(["Tx", *codes, "Rx "]))
            points = [survey.station_position_m, *[(1, 2, 3)] * len(codes), position_m]
            lines += [" ".join(map(str, point)) for point in points]
    return "\n".join(lines) + "\n"


def write_insite(folder, *surveys, tx_power_dbm=0.0):
    """The stations are sets 1, 2, ... and also receive; the grid is set 9."""
    area = folder / "study"
    area.mkdir(parents=True, exist_ok=True)
    sets = ""
    for number, survey in enumerate(surveys, start=1):
        text = paths_text(changed(survey, power_db=survey.rays.power_db + tx_power_dbm))
        (area / f"town.paths.t001_{number:02}.r009.p2m").write_text(text)
        (area / f"town.paths.t001_{number:02}.r001.p2m").write_text(
            paths_text(courtyard(1, 1, xy_m=[(5, 5)]))
        )
        sets += f"begin_<points> Mast {number}\nproject_id {number}\nis_transmitter yes\n"
        sets += f"begin_<transmitter>\npower {tx_power_dbm:.5f}\nend_<transmitter>\nend_<points>\n"
    sets += "begin_<grid> users\nproject_id 9\nis_transmitter no\npower 7.0\nend_<grid>\n"
    (folder / "town.txrx").write_text(sets)
    (folder / "town.setup").write_text("begin_<Waveform> Sinusoid\nCarrierFrequency 3500000000.0\n")
    return folder


def zipped(folder, path, *, inside=""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, inside + file.relative_to(folder).as_posix())
    return path


def matrices_of(survey, fill=np.nan):
    """A row per receiver and a column per path, under the standard names."""
    counts = np.diff(survey.rays.offsets)
    matrices = {"position_m": survey.position_m}
    for name, values in survey.rays.columns().items():
        matrices[name] = np.full((len(survey), counts.max()), float(fill))
        matrices[name][np.arange(counts.max()) < counts[:, None]] = values
    return matrices


def write_qd(folder, survey, *, walk=True):
    """NIST Q-D. Node 0 is the station. Node 1 walks past every receiver, or each is a node."""
    keys = {"Delay": "delay_s", "Gain": "power_db", "Phase": "phase_deg"}
    for end in ("AOD", "AOA"):
        keys |= {f"{end}EL": f"{end.lower()}_zenith_deg", f"{end}AZ": f"{end.lower()}_azimuth_deg"}
    receivers = list(each_receiver(survey))
    nodes = [receivers] if walk else [[one, one] for one in receivers]
    positions, links = [[survey.station_position_m] * len(nodes[0])], []
    for number, steps in enumerate(nodes, start=1):
        positions.append([position_m.tolist() for position_m, _ in steps])
        paths = {key: [rays[name].tolist() for _, rays in steps] for key, name in keys.items()}
        links += [
            {"TX": tx, "RX": rx, "PAA_TX": 0, "PAA_RX": 0, **paths}
            for tx, rx in ((0, number), (number, 0))
        ]
    listed = [
        {"Node": number, "Position": one, "Rotation": [[0, 0, 0] for _ in one]}
        for number, one in enumerate(positions)
    ]
    for name, text in {
        "Output/Ns3/QdFiles/qdOutput.json": "".join(json.dumps(one) + "\n" for one in links),
        "Output/Visualizer/NodePositions.json": "".join(json.dumps(one) + "\n" for one in listed),
        "Input/paraCfgCurrent.txt": "ParameterName\tParameterValue\ncarrierFrequency\t3.5e9\n",
    }.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder
