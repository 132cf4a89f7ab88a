"""The files made for people and their scripts. All can be made again from the folder, by `deki report`."""

from deki_dist.runs.contents import Contents
from deki_dist.runs.folder import RunFolder
from deki_dist.runs.records import Status
from deki_dist.runs.tables import write_csv_files, write_netcdf


def publish(folder: RunFolder, status: Status, *, pictures: bool) -> None:
    """Without `pictures`, only the quick CSV files are written, so that a stop is prompt."""
    contents = Contents.read(folder, status)
    write_csv_files(contents, folder.path)
    if pictures:
        from deki_dist.runs.report.page import write_report

        write_netcdf(contents, folder.path / "result.nc")
        write_report(contents, folder.path)
