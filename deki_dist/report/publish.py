"""The files made for people and their scripts. All can be made again from the folder, by `deki report`."""

from deki_dist.report.contents import Contents
from deki_dist.report.result_files import write_csv_files
from deki_dist.report.result_netcdf import write_netcdf
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.records import TABLE_JOBS, Status


def publish(folder: CalibrationFolder, status: Status, *, pictures: bool) -> None:
    """Without `pictures`, only the quick CSV files are written, so that a stop is prompt."""
    if status.method in TABLE_JOBS:
        return
    contents = Contents.read(folder, status)
    write_csv_files(contents, folder.path)
    if pictures:
        from deki_dist.report.page.html import write_page
        from deki_dist.report.page.pictures import draw_pictures

        write_netcdf(contents, folder.path / "result.nc")
        write_page(contents, folder.path, draw_pictures(contents, folder.path))
