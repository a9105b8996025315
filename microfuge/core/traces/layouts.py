"""The columns of public traces, as their publishers document them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from microfuge.core.traces.vocabulary import plain


class Layout(NamedTuple):
    """One family of traces. Lists of names are separated by commas."""

    name: str
    headers: Sequence[str]
    """One for each release. A file with no header takes the one of its own width."""
    choices: str
    """In the notation of `--columns`. A release need not have all of these columns."""
    signature: str
    """A header with all of these names is taken to be of this layout."""
    row: str = ""
    """A pattern for its rows, by which a file with no header is recognised."""
    row_is_proof: bool = False
    """Otherwise other files have such rows too, with other units, so the user is asked."""
    has_other_rows: bool = False
    commas_in: int | None = None
    """The column whose cells may hold commas with no quotes around them."""

    @property
    def names(self) -> frozenset[str]:
        """The plain names of the columns of all its releases."""
        return frozenset(plain(name) for each in self.headers for name in each.split(","))

    def header_for(self, width: int) -> list[str]:
        """Return the release with this many columns, or else the first."""
        headers = [each.split(",") for each in self.headers]
        return next((each for each in headers if len(each) == width), headers[0])


_ALL = (
    Layout(
        "twitter",
        ["timestamp,key,key_size,value_size,client_id,operation,ttl"],
        "time_s=timestamp",
        signature="timestamp,key_size,value_size,client_id,operation,ttl",
        row=r"\d+,.+,\d+,\d+,\d+,[a-z]+,\d+",
        commas_in=1,
    ),
    Layout(
        "meta-kv",
        [
            "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase",
            "op_time,key,key_size,op,op_count,size,cache_hits,ttl",
            "key,op,size,op_count,key_size,ttl",
            "key,op,size,op_count,key_size",
        ],
        "time_s=op_time",
        signature="key,op,op_count",
        row=r"(\d+,\w+,\d+|\w+),(get|set|delete)(_lease)?(,\d+){3,6}",
    ),
    Layout(
        "meta-block",
        [
            "op_time,block_id,block_id_size,io_size,io_offset,user_name,user_namespace,op_name,"
            "op_count,host_name,rs_shard_id"
        ],
        "time_s=op_time,key=block_id+rs_shard_id+io_offset",
        signature="block_id,io_size,io_offset,op_name",
        row=r"\d+,.+,(getchunkdata|putchunk).+",
    ),
    Layout(
        "wikimedia",
        [
            "relative_unix,hashed_path_query,image_type,response_size,time_firstbyte",
            "relative_unix,hashed_host_path_query,response_size,time_firstbyte",
        ],
        "time_s=relative_unix,service_s=time_firstbyte",
        signature="response_size,time_firstbyte",
    ),
    Layout(
        "msr",
        ["Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime"],
        "time_ticks=Timestamp,key=Hostname+DiskNumber+Offset,op=Type,service_ticks=ResponseTime",
        signature="Timestamp,Hostname,DiskNumber,Type,Offset",
        row=r"1[23]\d{16},[^,]*,\d+,(read|write),\d+,\d+,\d+",
        row_is_proof=True,
    ),
    Layout(
        "alibaba",
        ["device_id,opcode,offset,length,timestamp"],
        "time_us=timestamp,key=device_id+offset,size=length",
        signature="device_id,opcode,offset,length,timestamp",
        row=r"\d+,[rw],\d+,\d+,\d+",
    ),
    Layout(
        "systor",
        ["Timestamp,Response,IOType,LUN,Offset,Size"],
        "time_s=Timestamp,key=LUN+Offset,service_s=Response",
        signature="Timestamp,Response,IOType,LUN,Offset",
        row=r"\d+\.\d+,[\d.]*,[rw]?,\d+,\d+,\d+",
        has_other_rows=True,
    ),
    Layout(
        "compactor",
        ["time_ns,bytes,kind"],
        "op=kind",
        signature="",
        row=r"\d+,0x[0-9a-f]+,disk(read|write)",
        row_is_proof=True,
    ),
)
LAYOUTS = {layout.name: layout for layout in _ALL}


def layout_with_header(header: Sequence[str]) -> Layout | None:
    """Recognise a layout by its column names."""
    names = set(map(plain, header))
    signed = (each for each in _ALL if each.signature)
    return next((x for x in signed if names >= set(map(plain, x.signature.split(",")))), None)


def layout_with_row(cells: Sequence[str]) -> Layout | None:
    """Recognise a layout by one of its rows."""
    row = ",".join(cells).strip(",")
    return next((x for x in _ALL if x.row and re.fullmatch(x.row, row, re.IGNORECASE)), None)
