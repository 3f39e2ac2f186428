"""Files that Unweave writes: results, sessions, exports and figures.

`result_file` stores a whole `Result`, with the help of the `*_files` modules. `export` makes a folder for other
programs: each product gives file names with the functions that write them, and all are written or none. `figure`,
`measure`, `moments` and `pv_cut` each make one product. Whatever is shown to users is converted in `quoted`.
"""
